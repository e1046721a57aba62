"""The suite: its stored rows, its refusals and its score."""

import re
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from csn_gym import Config, Policy
from csn_gym.benchmark import PolicyError, run, suite, suite_scores
from csn_gym.benchmark.naming import BUILT_IN
from csn_gym.benchmark.suite_table import latex_table, verdicts
from csn_gym.config.scenarios import LONG_SUITE, SUITE

SCENARIOS = SUITE.scenarios
both_suites = pytest.mark.parametrize("which", [SUITE, LONG_SUITE], ids=lambda each: each.name)


class Uniform(Policy):
    def act(self, observation):
        return self.env.action_from_cache(self.env.storage.uniform())


@both_suites
def test_every_built_in_policy_has_all_its_rows(which):
    counts = suite.stored_rows(which).groupby(["policy", "scenario", "seed"]).block.nunique()
    lengths = {name: Config(scenario=name).blocks_per_episode for name in which.scenarios}
    assert counts.to_dict() == {(p, s, n): lengths[s] for p in BUILT_IN for s in lengths for n in range(10)}


@both_suites
@pytest.mark.parametrize("index", range(len(BUILT_IN)), ids=BUILT_IN)
def test_the_stored_rows_are_not_stale(index, which):
    """If this fails after a change of a policy or the solver, run csn-gym results --store."""
    policy = BUILT_IN[index]
    if policy in ("pretrained", "pretrained-rl"):
        pytest.importorskip("stable_baselines3")
    scenario = which.scenarios[index % len(which.scenarios)]
    settings = {"scenario": scenario}
    if policy != "pretrained-rl":  # Its plan depends on the episode's length.
        settings["blocks_per_episode"] = 2
    fresh = run([policy], [index % 10], settings=settings, progress=False)
    stored = suite.stored_rows(which).set_index(["policy", "scenario", "seed", "block"]).power_w
    expected = [stored[policy, scenario, index % 10, block] for block in fresh.block]
    assert len(expected) >= 2
    assert fresh.power_w.tolist() == pytest.approx(expected, rel=2e-3)


def test_the_long_suite_marks_the_users_row_and_says_whether_it_is_better(small_suite, cli, tmp_path):
    (tmp_path / "bare.py").write_text("from csn_gym.baselines import NoCache\nclass Empty(NoCache): pass\n")
    status, output, _ = cli("benchmark", "--long-suite", "--policies", "bare:Empty", "--out", "out")
    scores = pd.read_csv("out/suite.csv").set_index("policy")
    assert (status, scores.score["optimizer-periodic"], tuple(scores.columns[-4:])) == (
        0,
        1,
        LONG_SUITE.scenarios,
    )
    assert [line.split()[2] for line in output.splitlines() if line.startswith("yours")] == ["bare:Empty"]
    peer = scores.score[["uc", "optimizer-periodic"]].idxmin()  # belady has other privileges
    sentence = f"draws {scores.score['bare:Empty'] / scores.score[peer]:.3f} times the power of {peer},"
    report = (tmp_path / "out/report.html").read_text()
    assert (sentence in output, sentence in report, report.count('<tr class="own">')) == (True, True, 1)
    assert cli("benchmark", "--suite", "--policies", "mine:Empty", "--out", "out")[0] == 2


@pytest.mark.parametrize(
    ("factors", "verdict"), [([0.99], "it is better"), ([1.01], "it is worse"), ([0.9, 1.1], "do not show")]
)
def test_a_verdict_is_paired_and_keeps_to_the_same_privileges(factors, verdict):
    rows = suite.stored_rows()
    mine = rows[rows.policy == "priced-live"].assign(policy="mine")
    mine["power_w"] *= np.take(factors, mine.seed, mode="wrap")
    results = pd.concat([rows, mine])
    (sentence,) = verdicts(results, suite_scores(results))
    assert "the power of priced-live," in sentence
    assert verdict in sentence


@pytest.mark.draws
def test_a_policy_stands_beside_the_stored_rows(small_suite, tmp_path):
    results = run({"=50%_mine": Uniform}, suite=True, out=tmp_path / "out", progress=False)
    assert set(results.policy[~results.stored]) == {"=50%_mine"}
    scores = suite_scores(results).set_index("policy")
    assert scores.score["=50%_mine"] == pytest.approx(scores.score["uc"], rel=1e-5)
    assert scores.sees_future.to_dict() == {name: name == "belady" for name in scores.index}
    assert set(pd.read_csv(tmp_path / "out/summary.csv").scenario) == set(SCENARIOS)
    assert "'=50%_mine" in pd.read_csv(tmp_path / "out/suite.csv").policy.tolist()
    assert "=50\\%\\_mine &" in (tmp_path / "out/suite.tex").read_text()


def test_a_built_in_policy_that_is_run_replaces_its_stored_rows(small_suite, cli):
    status, output, _ = cli("benchmark", "--suite", "--policies", "uc", "--out", "out")
    rows = pd.read_csv("out/results.csv").query("policy == 'uc'")
    assert (status, len(rows), rows.stored.any()) == (0, 8 * 2 * 2, False)
    assert "sees future, per slot" in output


@pytest.mark.draws
def test_a_model_is_scored_where_it_fits_and_a_path_may_name_the_scenario(small_suite, tmp_path):
    algorithms = pytest.importorskip("stable_baselines3")
    for scenario in ("paper", "long-tail"):
        env = gym.make("CSN-Cache-v0", scenario=scenario)
        algorithms.A2C("MlpPolicy", env, policy_kwargs={"net_arch": [2]}).save(tmp_path / f"{scenario}.zip")
    policies = {"one": tmp_path / "paper.zip", "each": tmp_path / "{scenario}.zip"}
    results = run(policies, suite=True, out=tmp_path / "out", progress=False)
    scores = suite_scores(results).set_index("policy")
    assert set(scores.loc["each", list(SCENARIOS)].dropna().index) == {"paper", "long-tail"}
    assert set(scores.loc["one", list(SCENARIOS)].dropna().index) == set(SCENARIOS) - {
        "long-tail",
        "cell-free",
    }
    assert scores.score[["one", "each"]].isna().all()
    assert scores.paper["one"] == scores.paper["each"]
    assert "is not scored in long-tail, cell-free" in (tmp_path / "out/report.html").read_text()


def test_a_scenario_with_a_failed_seed_does_not_count(small_suite):
    class Flaky(Uniform):
        def act(self, observation):
            assert (self.env.np_random_seed, self.env.config.scenario) != (1, "dense")
            return super().act(observation)

    with pytest.raises(PolicyError) as failure:
        run([Flaky], suite=True, progress=False)
    row = suite_scores(failure.value.results).set_index("policy").loc["Flaky"]
    assert row[["score", "dense", "paper"]].isna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": range(5)}, "other seeds"),
        ({"settings": {"fast": True}}, "fast is False there"),
        ({"settings": {"cell_edge_m": 1000}}, "cell_edge_m is 250"),
        ({"settings": {"scenario": "dense"}}, "every scenario"),
        ({"sweep": {"n_files": [10]}}, "every scenario"),
        ({"suite": "long", "settings": {"solver": "greedy"}}, "solver is 'cccp' there"),
        ({"suite": "short"}, "True, False or"),
        ({"env": "CSN-Cache-Fast-v0"}, "fast is False there"),
        ({"policies": {"optimizer": "uc"}}, "another label"),
        ({"policies": ["nowhere/{scenario}"]}, "nowhere/paper"),
    ],
)
def test_what_would_not_compare_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(**{"policies": ["uc"], "suite": True, **arguments})


def test_the_score_and_its_interval_agree_with_the_jackknife():
    rng = np.random.default_rng(0)
    base = rng.uniform(5, 9, (30, 3))
    own = base * [0.5, 0.9, 1.2] * rng.lognormal(0, 0.1, (30, 1))
    rows = [
        ("abc"[scenario], name, seed, watts)
        for name, table in (("optimizer", base), ("[a]^\\b", own))
        for (seed, scenario), watts in np.ndenumerate(table)
    ]
    scores = suite_scores(pd.DataFrame(rows, columns=["scenario", "policy", "seed", "power_w"]))
    left_out = np.log((own.sum(0) - own) / (base.sum(0) - base)).mean(axis=1)
    error = np.sqrt(29) * left_out.std()
    assert scores.score[0] == pytest.approx(stats.gmean(own.mean(0) / base.mean(0)))
    assert np.log(scores.score_high[0] / scores.score[0]) == pytest.approx(
        stats.t.ppf(0.975, 29) * error, 0.02
    )
    assert scores.worst_scenario[0] == "c"
    assert r"{[}a{]}\textasciicircum{}\textbackslash{}b &" in latex_table(scores)


LABELS = [
    "ε-greedy, \u03b3=0.9",
    "Müller's net²",
    "缓存 🚀",
    "runs/" + "W" * 60 + "/my_long.name:Policy",
    "a\0b ≤ ç",
    "[v2] R&D #1 {5%}",
    "*$a^b~c<d>|\\",
]


def table_of_labels(is_wide=False):
    rows = suite.stored_rows()
    own = [rows[rows.policy == "lfu"].assign(policy=label, run=n) for label in LABELS for n in (0, 1)]
    return latex_table(suite_scores(pd.concat([rows, *own])), is_wide)


def test_any_label_becomes_ascii_latex():
    table = table_of_labels()
    assert table.isascii()
    for expected in (
        r"$\epsilon$-greedy, $\gamma$=0.9$^\dagger$ &",
        r"M\"{u}ller's",
        "{[}U+7F13{]}",
        r"Up to 2.0\% of a scenario's requests are in outage",
        r"$\leq$ \c{c}$^\dagger$ &",
    ):
        assert expected in table


@pytest.mark.parametrize("is_wide", [False, True])
def test_no_label_breaks_the_rows_of_a_latex_table(is_wide):
    table = table_of_labels(is_wide)
    n_columns = len(re.search(r"\\begin{tabular}{(\w+)}", table)[1])
    rows = [re.sub(r"\\[&%$#_{}]", "", line) for line in table.splitlines() if line.endswith("\\\\")]
    assert len(rows) > len(LABELS)
    for row in rows:
        assert row.count("&") == n_columns - 1
        assert (row.count("{"), row.count("$") % 2) == (row.count("}"), 0)
        assert not re.search(r"[%#_~^<>|]|^[\[*]", re.sub(r"\$.*?\$|\\[~^]", "", row))


def test_a_latex_row_has_the_figures_of_its_own_policy():
    rows = suite.stored_rows()
    watts = rows.pivot_table("power_w", "policy", "scenario")[list(SCENARIOS)]
    table = latex_table(suite_scores(rows), is_wide=True)
    for policy in ("uc", "popular", "none"):
        ratios = watts.loc[policy] / watts.loc["optimizer"]
        score, *cells = re.search(rf"^{policy} & (.*) \\\\$", table, re.MULTILINE)[1].split(" & ")
        assert score.startswith(f"{stats.gmean(ratios):.3f} ")
        assert cells == [f"{ratio:.3f}" for ratio in ratios]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(("is_wide", "width"), [(False, 252), (True, 516)])
def test_the_latex_tables_compile_and_fit_an_ieee_column_and_page(is_wide, width, tmp_path):
    start = (
        rf"\documentclass{{article}}\renewcommand{{\rmdefault}}{{ptm}}\setlength{{\textwidth}}{{{width}pt}}"
    )
    table = table_of_labels(is_wide)
    (tmp_path / "a.tex").write_text(rf"{start}\begin{{document}}\noindent{table}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "a"]
    assert b"Overfull" not in subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
