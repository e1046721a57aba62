"""What can be swept and measured, and the figures that show it."""

import re

import gymnasium as gym
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from csn_gym import CacheEnv, Config
from csn_gym.benchmark import Runs, Wrapped, suite, suite_scores, summarize
from csn_gym.benchmark.suite_table import verdicts
from csn_gym.plotting.comparison import POWER, summary_figures
from csn_gym.plotting.style import png

pytestmark = pytest.mark.draws


class Delay(gym.Wrapper):
    def step(self, action):
        *rest, info = self.env.step(action)
        own = {"delay_s": info["fronthaul_bps"] / 1e9, "=late": np.True_, "seed": 99, "note": "text"}
        return *rest, info | own | {"hit_rate": 7.0}


def test_a_users_scalars_reach_the_results_and_never_replace_ours(bench, tmp_path):
    policies = {name: Wrapped(name, Delay) for name in ("uc", "lru")}
    results = bench(policies, [0, 1], metric="delay_s", reference="uc", out=tmp_path)
    assert results.delay_s.tolist() == (results.fronthaul_bps / 1e9).tolist()
    assert (set(results.seed), set(results.info_seed), results.hit_rate.max() < 1) == ({0, 1}, {99}, True)
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.ratio[1] == pytest.approx(summary.fronthaul_bps[1] / summary.fronthaul_bps[0])
    assert summary["'=late"].tolist() == [1, 1]
    with pytest.raises(ValueError, match="delay_s, info_seed, got 'delay'"):
        bench(policies, [0], metric="delay")


def test_bits_per_joule_is_all_bits_over_all_joules(bench, small):
    results = bench(["lru"], range(3), settings=small | {"load": 0.5})
    bits = results.served_requests.sum() / small["slots_per_block"] * 1e7 * np.log2(1 + 10**0.5)
    assert summarize(results).bits_per_joule[0] == pytest.approx(bits / results.power_w.sum())


def test_more_bits_per_joule_are_better():
    rows = suite.stored_rows()
    mine = rows[rows.policy == "priced-live"].assign(policy="mine", power_w=lambda own: 0.9 * own.power_w)
    results = pd.concat([rows, mine])
    scores = suite_scores(results, metric="bits_per_joule")
    (sentence,) = verdicts(results, scores, "bits_per_joule")
    assert scores.policy[0] == "mine"
    assert re.search("1.111 times the energy efficiency of priced-live.*it is better", sentence)


def test_a_sweep_of_the_users_keeps_the_patterns(bench):
    assert [Config(n_users=n).users_per_pattern for n in (2, 8, 10)] == [1, 2, (3, 3, 2, 2)]
    assert Config(n_users=16) == Config()
    results = bench(["uc"], [0], settings={"slots_per_block": 2}, sweep={"n_users": [5, 8]})
    assert results.groupby("n_users").requests.mean().to_dict() == {5: 10, 8: 16}
    env = CacheEnv(n_users=5, n_patterns=2, zipf_range=(20, 20), slots_per_block=1)
    env.reset(seed=0)
    first, _, third, fourth, fifth = env.last_block.requests[0]
    assert first == third != fourth == fifth
    with pytest.raises(ValueError, match="n_users"):
        Config(n_users=6, users_per_pattern=2)


@pytest.mark.parametrize("sweep", [{}, {"cache_fraction": [0.1, 0.3]}], ids=["bars", "lines"])
def test_a_figure_fits_a_column_whatever_the_users_settings(sweep, bench, tmp_path):
    policies = {"runs/a-method/with_a_very_long_name": Runs(["lru", "lfu"]), "optimizer": "optimizer"}
    with matplotlib.rc_context({"font.size": 4, "pdf.fonttype": 3, "savefig.bbox": "tight"}):
        results = bench(policies, [0, 1], sweep=sweep, out=tmp_path)
        (figure,) = summary_figures(summarize(results), list(sweep), POWER)
        png(figure)
    pdf = (tmp_path / "power.pdf").read_bytes()
    assert (b"/MediaBox [ 0 0 252 " in pdf, b"/Type3" in pdf, b"/Subtype /Image" in pdf) == (
        True,
        False,
        False,
    )
    texts = [text for text in figure.findobj(Text) if text.get_text()]
    assert min(text.get_fontsize() for text in texts) >= 8
    assert {"power (W)"} <= {text.get_text() for text in texts}
    assert "cache_fraction" not in [text.get_text() for text in texts]
    box = figure.get_tightbbox()
    assert 0 <= box.x0 < box.x1 <= 3.5
