"""A number means what its name says."""

import numpy as np
import pytest

from csn_gym import CacheEnv
from csn_gym.baselines._forecast import Forecast
from csn_gym.benchmark import run, summarize
from csn_gym.wrappers import MeasuredView


@pytest.mark.parametrize(
    ("world", "share"), [({"cache_fraction": 1}, "hit_rate"), ({"noise_dbm": 0}, "outage_rate")]
)
def test_blocks_without_requests_do_not_dilute_a_share(world, share, small):
    settings = small | world | {"load": 0.02, "blocks_per_episode": 12}
    results = run(["uc"], range(2), settings=settings, progress=False)
    assert (results.requests == 0).any()
    assert summarize(results)[share].item() == pytest.approx(1)


def test_a_share_is_that_of_all_requests(small):
    results = run(["popular"], range(3), settings=small | {"load": 0.2}, progress=False)
    hits = (results.hit_rate * results.served_requests).sum()
    assert summarize(results).hit_rate.item() == pytest.approx(hits / results.served_requests.sum())
    assert summarize(results).hit_rate.item() != pytest.approx(results.hit_rate.mean())


def test_no_policy_changes_the_outage_of_the_estimate():
    crowded = {"n_sbs": 3, "n_antennas": 2, "slots_per_block": 20, "blocks_per_episode": 2, "fast": True}
    results = run(["none", "lru", "popular"], range(2), settings=crowded, progress=False)
    assert results.outage_rate.min() > 0.1
    assert results.groupby(["seed", "block"]).outage_rate.nunique().max() == 1


def test_the_report_gives_each_scenarios_own_settings(small, tmp_path):
    run(["uc"], [0], settings=small, sweep={"scenario": ["dynamic", "costly-refill"]}, out=tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'update_cost</td><td class="text">1.0</td><td class="text">10.0</td>' in report


def test_the_measured_view_has_the_forecast_of_priced_on_short_blocks(small):
    env = MeasuredView(CacheEnv(**small | {"blocks_per_episode": 6}))
    forecast = Forecast(4, 20, slots_per_block=10)
    observation, _ = env.reset(seed=0)
    for _ in range(6):
        expected = forecast.update(env.unwrapped.last_block.request_counts) / 10
        np.testing.assert_allclose(observation["forecast"], expected, atol=1e-6)
        observation = env.step(np.zeros(60, np.float32))[0]
