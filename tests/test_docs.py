"""The examples and the manual's snippets run, and the manual is complete."""

import dataclasses
import doctest
import inspect
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import pytest
from matplotlib import pyplot

from csn_gym import Config
from csn_gym.benchmark.naming import BUILT_IN, DESCRIPTIONS
from csn_gym.cli.parser import build_parser
from csn_gym.config import SCENARIOS

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if "import rt" not in path.read_text()]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(snippets(page, "sh")).replace("\\\n", "").replace("python train.py", "csn-gym train")
    return [shlex.split(line, comments=True)[1:] for line in lines.splitlines() if line.startswith("csn-gym")]


def need_libraries(code):
    if "stable_baselines3" in code:
        pytest.importorskip("stable_baselines3")


@pytest.fixture
def run_small(tmp_path, monkeypatch):
    """Run code from the manual with short training, short blocks and few seeds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    monkeypatch.setitem(SCENARIOS, "paper", {"slots_per_block": 5})
    monkeypatch.setitem(SCENARIOS, "dense-churn", SCENARIOS["dense-churn"] | {"blocks_per_episode": 20})

    def run(code, name):
        need_libraries(code)
        code = re.sub(r"(?<=_STEPS = )\d_000", "8", code)
        code = re.sub(
            r"\d+(_000)+\b|(?<=learn\()2048", "256", re.sub(r"seeds=range\(\d+\)", "seeds=range(2)", code)
        )
        code = code.replace("TRIALS = 8", "TRIALS = 2")
        code = re.sub(r'(?<=interface="pairs", )(?!.*validation_episodes)', "validation_episodes=1, ", code)
        code = code.replace('WORLD = {"scenario": "dense-churn"}', 'WORLD = {"blocks_per_episode": 2}')
        exec(compile(code, name, "exec"), {"__name__": "__main__"})

    return run


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "python")])
def test_python_snippets_run(page, run_small, capsys):
    run_small("\n".join(snippets(page, "python")), page)
    assert bool(capsys.readouterr().out) == ("print(" in "".join(snippets(page, "python")))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_examples_run(script, run_small, capsys):
    run_small(script.read_text(), script.name)
    assert "power_w" in capsys.readouterr().out


def test_the_notebook_trains_scores_and_plots(run_small, small_suite):
    cells = json.loads((ROOT / "examples/getting_started.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    code = "\n".join(text for text in code if not text.startswith("%pip"))
    run_small(code.replace("plt.show()", "").replace("jobs=2", "jobs=1"), "notebook")
    assert "trained PPO" in Path("runs/notebook/suite.tex").read_text()
    assert "trained PPO" in [label.get_text() for label in pyplot.gca().get_yticklabels()]
    pyplot.close("all")


def test_the_example_config_runs(cli, small_flags):
    status, output, _ = cli("benchmark", ROOT / "examples/sweep.toml", *small_flags, "--out", "out")
    assert (status, output.count("priced")) == (0, 3)


HAS_IEEE_CLASS = shutil.which("kpsewhich") and subprocess.run(["kpsewhich", "IEEEtran.cls"]).returncode == 0


@pytest.mark.parametrize(
    "page", ["README.md", pytest.param("own-method.md", marks=[pytest.mark.draws] if HAS_IEEE_CLASS else [])]
)
def test_the_commands_lead_from_a_method_to_a_paper(page, cli, small_suite, monkeypatch):
    pytest.importorskip("sb3_contrib")
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    Path("mine.py").write_text(snippets(page, "python")[-1])
    for command in commands(page):
        is_trained = command[0] == "train" and "--steps" not in command
        flags = ["--steps", 8, "--n-envs", 4, "--validation-episodes", 1] if is_trained else []
        flags += ["--seeds", "0-1"] if "--sweep" in command else []
        assert cli(*command, *flags, "--jobs", 1)[0] == 0
    assert re.search(r"runs/mine\$\^\\ddagger\$ & .* & 3: ", Path("runs/long/suite.tex").read_text())
    for paper in snippets(page, "latex"):
        assert all(Path(name).exists() for name in re.findall(r"{(runs/.*?)}", paper))
        if HAS_IEEE_CLASS:
            Path("paper.tex").write_text(paper)
            log = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], capture_output=True)
            assert (log.returncode, b"Overfull" in log.stdout) == (0, False)
    del sys.modules["mine"]


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_links_lead_somewhere(page):
    for command in commands(page):
        assert build_parser().parse_args(command).command == command[0]
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


def test_the_page_of_keywords_is_current_and_gives_every_meaning():
    assert (
        PAGES["keywords.md"].read_text(encoding="utf-8")
        == runpy.run_path(str(ROOT / "docs/make_keywords.py"))["page"]()
    )
    assert all(field.metadata["meaning"].endswith(".") for field in dataclasses.fields(Config))


def test_every_public_name_id_and_policy_is_listed():
    modules = re.findall(r"automodule:: (\S+)", (ROOT / "docs/api.md").read_text())
    names = [name for module in modules for name in import_module(module).__all__]
    names += [key for key in gym.registry if key.startswith("CSN-")]
    for page, listed in (("api.md", names), ("policies.md", BUILT_IN)):
        assert [name for name in listed if f"`{name}`" not in PAGES[page].read_text(encoding="utf-8")] == []
    assert set(DESCRIPTIONS) == set(BUILT_IN)


def public_names():
    modules = re.findall(r"automodule:: (\S+)", (ROOT / "docs/api.md").read_text())
    return [(module, name) for module in modules for name in import_module(module).__all__ if name[0] != "_"]


@pytest.mark.parametrize(("module", "name"), public_names())
def test_each_public_name_has_an_example_that_runs(module, name):
    thing = getattr(import_module(module), name)
    thing = thing if callable(thing) else import_module(module)  # A table's example is in its module.
    names = dict(vars(inspect.getmodule(thing)))
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)
