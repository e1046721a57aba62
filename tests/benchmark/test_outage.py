"""A benchmark says when many requests go unserved, and why."""

import numpy as np
import pytest

from csn_gym.benchmark import run, summarize
from csn_gym.plotting.comparison import POWER, summary_figures

pytestmark = pytest.mark.draws

RNG = np.random.default_rng(0)
CHANNELS = 1e-5 * RNG.normal(size=(10, 60, 3, 4, 2)) @ [1, 1j]
SHORT = {"slots_per_block": 5, "blocks_per_episode": 1}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"channels": CHANNELS * np.abs(CHANNELS)}, "power gains in place of amplitudes"),
        ({"channels": CHANNELS * (RNG.random((10, 60, 1, 1)) < 0.3)}, "no path"),
        ({"max_power_dbm": 0}, "too weak for max_power_dbm"),
        ({"n_sbs": 2, "n_antennas": 1, "cell_edge_m": 200}, "16 users are too many for 2 antennas"),
    ],
)
def test_the_cause_is_named_on_the_console_in_the_report_and_on_the_figure(settings, cause, tmp_path, caplog):
    results = run(["popular"], [0], settings=SHORT | settings, out=tmp_path, progress=False)
    said = f"{results.outage_rate.mean():.1%} of the requests are in outage"
    (figure,) = summary_figures(summarize(results), [], POWER)
    for text in (caplog.text, (tmp_path / "report.html").read_text()):
        assert said in text
        assert cause in text
    assert said in figure.get_supxlabel()


def test_only_the_settings_in_outage_are_named(caplog):
    run(["popular"], [0], settings=SHORT, sweep={"max_power_dbm": [0, 40]}, progress=False)
    assert ["max_power_dbm=0" in record.message for record in caplog.records] == [True]
