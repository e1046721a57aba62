"""Single delivery problems drawn from the model, for measuring solvers."""

from typing import Any

import numpy as np

from csn_gym.config import Config
from csn_gym.delivery.problem import Problem
from csn_gym.model.block import Block
from csn_gym.simulation.slots import slot_problem


def draw_slot(seed: int, **keywords: Any) -> Problem:
    """A slot of a new network. Even seeds cache a fifth of every file, odd ones half the files whole."""
    config = Config(slots_per_block=1, **keywords)
    block = Block.first(config, seed)
    shape = config.n_files, config.n_sbs
    cache = np.random.default_rng(seed).integers(2, size=shape) if seed % 2 else np.full(shape, 0.2)
    return slot_problem(block, block.requests[0], block.channels[0], cache)


def varied_keywords(seed: int, most_users: int = 48, impaired: bool = False) -> dict[str, Any]:
    """Noise from -122 to -90 dBm, targets from 0 to 15 dB, and networks of all shapes."""
    rng = np.random.default_rng([1, seed])
    n_users = int(rng.integers(1, most_users + 1))
    n_patterns = int(rng.choice([n for n in range(1, 9) if n_users % n == 0]))
    keywords = {
        "noise_dbm": rng.uniform(-122, -90),
        "sinr_target_db": rng.uniform(0, 15),
        "n_patterns": n_patterns,
        "users_per_pattern": n_users // n_patterns,
        "n_sbs": int(rng.integers(1, 11)),
        "n_antennas": int(rng.choice([1, 2, 4, 4, 8])),
    }
    if impaired:
        keywords["channel_error"] = rng.uniform(0, 0.3)
        keywords |= {"pilot_dbm": rng.uniform(20, 50)} if rng.random() < 0.3 else {}
        keywords |= {"fronthaul_limit_bps": rng.uniform(0, 1e8)} if rng.random() < 0.5 else {}
    return keywords
