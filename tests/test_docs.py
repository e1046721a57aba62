"""The examples and the manual's snippets run, and the manual is complete."""

import dataclasses
import re
import runpy
import shlex
from pathlib import Path

import pytest

from csn_gym import Config
from csn_gym.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(snippets(page, "sh")).replace("\\\n", "").replace("python train.py", "csn-gym train")
    return [shlex.split(line, comments=True)[1:] for line in lines.splitlines() if line.startswith("csn-gym")]


def need_libraries(code):
    if "stable_baselines3" in code:
        pytest.importorskip("stable_baselines3")


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "python")])
def test_python_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(snippets(page, "python"))
    need_libraries(code)
    exec(compile(code, page, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_run(script, capsys):
    need_libraries(script.read_text())
    runpy.run_path(str(script), run_name="__main__")
    assert "power_w" in capsys.readouterr().out


def test_the_example_config_runs(cli, small_flags):
    status, output, _ = cli("benchmark", ROOT / "examples/sweep.toml", *small_flags, "--out", "out")
    assert (status, output.count("priced")) == (0, 3)


def test_the_readmes_commands_run_on_a_small_network(cli, small_flags):
    pytest.importorskip("stable_baselines3")
    assert commands("README.md")
    for command in commands("README.md"):
        assert cli(*command, *small_flags, *["--steps", "256"] * (command[0] == "train"))[0] == 0


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_links_lead_somewhere(page):
    for command in commands(page):
        assert build_parser().parse_args(command).command == command[0]
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


def test_every_keyword_is_documented():
    text = PAGES["environment.md"].read_text(encoding="utf-8")
    assert [field.name for field in dataclasses.fields(Config) if f"`{field.name}`" not in text] == []
