"""Several trainings of one method: one row, and one interval for two kinds of luck."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from csn_gym.benchmark import Runs, Wrapped, run, suite_scores, summarize


def simulated(rng, n_runs, run_luck, network_luck):
    """The method's true ratio to the reference is 0.9, and its true mean power is 9 W."""
    base = rng.normal(10, 2, 10)
    own = 0.9 * base * (1 + run_luck * rng.normal(size=(n_runs, 1)) + network_luck * rng.normal(size=10))
    own += rng.normal(0, 0.05, own.shape)
    rows = [("mine", run, seed, watts) for (run, seed), watts in np.ndenumerate(own)]
    rows += [("optimizer", 0, seed, watts) for seed, watts in enumerate(base)]
    return pd.DataFrame(rows, columns=["policy", "run", "seed", "power_w"])


@pytest.mark.parametrize(("run_luck", "network_luck"), [(0.06, 0.01), (0.005, 0.08), (0.03, 0.05)])
def test_the_intervals_hold_the_truth_and_are_not_needlessly_wide(run_luck, network_luck):
    rng = np.random.default_rng(0)
    trials = [simulated(rng, 3, run_luck, network_luck) for _ in range(200)]
    mine = pd.concat(map(summarize, trials)).query("policy == 'mine'")
    assert ((mine.power_w - 9).abs() < mine.power_ci_w).mean() >= 0.9
    assert ((mine.difference_w + 1).abs() < mine.difference_ci_w).mean() >= 0.9
    assert ((mine.ratio - 0.9).abs() < mine.ratio_ci).mean() >= 0.9
    assert mine.ratio_ci.mean() < stats.t.ppf(0.975, 2) * mine.ratio.std() * 1.1
    # In one scenario, a suite's score is that ratio.
    score = suite_scores(trials[0].assign(scenario="a")).set_index("policy").loc["mine"]
    assert score.score * np.log(score.score_high / score.score) == pytest.approx(mine.ratio_ci.iloc[0])


def test_the_luck_of_a_reference_with_several_runs_counts_too():
    results = simulated(np.random.default_rng(0), 3, 0.1, 0.01)
    forward, backward = (summarize(results, name).set_index("policy") for name in ("optimizer", "mine"))
    assert backward.difference_ci_w["optimizer"] == pytest.approx(forward.difference_ci_w["mine"])
    assert backward.ratio_ci["mine"] == 0


def test_a_seed_that_one_run_lacks_counts_for_none():
    results = simulated(np.random.default_rng(0), 3, 0.1, 0.01)
    lacking = summarize(results.query("not (run == 1 and seed == 4)")).iloc[0]
    pd.testing.assert_series_equal(lacking, summarize(results.query("seed != 4")).iloc[0])


def test_joined_tables_that_hold_an_episode_twice_are_refused(bench):
    first, second = (bench({"mine": name}, [0, 1]) for name in ("lru", "uc"))
    with pytest.raises(ValueError, match="seed 0 of 'mine' more than once"):
        summarize(pd.concat([first, second]))
    assert summarize(pd.concat([first, second.assign(run=1)])).runs.tolist() == [2]


def test_runs_get_one_row_with_their_number_and_range(bench, tmp_path):
    alone = summarize(bench(["lru", "lfu", "fifo"], [0, 1])).power_w
    for _ in range(2):
        results = bench({"mine": Wrapped(Runs(["lru", "lfu", "fifo"])), "uc": "uc"}, [0, 1], out=tmp_path)
    row = pd.read_csv(tmp_path / "summary.csv").set_index("policy").loc["mine"]
    assert [row.runs, row.seeds, row.power_w] == pytest.approx([3, 2, alone.mean()])
    assert [row.run_min, row.run_max] == pytest.approx([alone.min(), alone.max()])
    assert results.groupby("policy").run.max().to_dict() == {"mine": 2, "uc": 0}
    assert f"3: {alone.min():.2f} to {alone.max():.2f}" in (tmp_path / "report.html").read_text()


@pytest.mark.draws
def test_a_suite_ranks_and_judges_by_the_metric(small_suite, tmp_path):
    methods = {"full": Runs(["popular", "oga"]), "empty": Runs(["none"])}
    results = run(methods, suite="long", metric="hit_rate", out=tmp_path / "out", progress=False)
    scores = pd.read_csv(tmp_path / "out/suite.csv")
    assert scores.score.is_monotonic_decreasing
    assert (scores.policy.iloc[-1], scores.policy.is_unique) == ("empty", True)
    served = results.assign(hits=results.hit_rate * results.served_requests).groupby(["policy", "scenario"])
    rates = (served.hits.sum() / served.served_requests.sum()).unstack()
    expected = stats.gmean(rates.loc["full"] / rates.loc["optimizer-periodic"])
    assert scores.set_index("policy").score["full"] == pytest.approx(expected)
    assert "2: " in (tmp_path / "out/suite.tex").read_text()


@pytest.mark.parametrize("policies", [[], "lru", None])
def test_runs_must_be_a_list(policies):
    with pytest.raises(ValueError, match="list of at least one"):
        Runs(policies)
