"""Unserved requests draw no power, so outage looks like a saving. Say when there is much of it, and why."""

from dataclasses import replace

import numpy as np
import pandas as pd

from csn_gym._base_env import blocks_seed
from csn_gym.benchmark.plan import Plan
from csn_gym.benchmark.summary import outage_of
from csn_gym.config import Config
from csn_gym.model.block import Block
from csn_gym.plotting.comparison import MOST_OUTAGE
from csn_gym.simulation.simulator import Simulator

SAMPLE_SLOTS = 20
FEW = 0.05  # of the requests
HEADROOM = 4.0  # A user with less than this times its target, when it is alone, has weak links.


def _outage_if_known(config: Config, seed: int) -> float:
    known = replace(config, channel_error=0, pilot_dbm=None, solver="greedy", slots_per_block=SAMPLE_SLOTS)
    return Simulator(known, blocks_seed(seed)).last.outage_rate


def _likely_cause(config: Config, seeds: list[int], outage_rate: float) -> str:
    blocks = [Block.first(config, blocks_seed(seed)) for seed in seeds[:10]]
    if config.has_channel_error and _outage_if_known(config, seeds[0]) < outage_rate / 2:
        return "the channels are known too poorly for this sinr_target_db: see channel_error and pilot_dbm"
    channels = np.concatenate([block.first_channels(SAMPLE_SLOTS) for block in blocks])
    best_snr = np.square(np.linalg.norm(channels, axis=3) @ np.sqrt(config.max_power_w))  # (slots, K)
    if np.mean(best_snr == 0) > outage_rate / 2:
        return "many samples of the channels have no path to any SBS"
    if np.mean(best_snr < HEADROOM * config.sinr_target.mean()) > outage_rate / 2:
        hint = ", or channels holds power gains in place of amplitudes" if config.channels else ""
        return f"the links are too weak for max_power_dbm, noise_dbm and sinr_target_db{hint}"
    n_antennas = config.n_sbs * config.n_antennas
    if outage_rate < FEW and config.n_users <= n_antennas:
        return "a few users have weak links, and lose to the interference of the others"
    return f"{config.n_users} users are too many for {n_antennas} antennas at this target and power limit"


def outage_notes(plan: Plan, results: pd.DataFrame) -> list[str]:
    """One sentence for each setting in which too many requests were not served."""
    notes = []
    for point in plan.points:
        rows = results
        for key, value in point.swept.items():
            rows = rows[rows[key] == value]
        outage_rate = outage_of(rows)
        if outage_rate > MOST_OUTAGE:
            where = "".join(f" at {key}={value}" for key, value in point.swept.items())
            cause = _likely_cause(point.config, plan.seeds, outage_rate)
            notes.append(
                f"{outage_rate:.1%} of the requests{where} are in outage. Unserved requests draw no power, "
                f"so low power is no saving here. Probably {cause}."
            )
    return notes
