"""Worlds drawn at random, to train in many and to test in many."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from csn_gym.config.keywords import DEFAULTS, Keywords

LARGEST = {"n_sbs": 12, "n_patterns": 6, "users_per_pattern": 5, "n_files": 400}
_RATES_OF_CHANGE = ("popularity_drift", "new_files_per_block", "user_step_m")
SET_BY_CHANNELS = ("n_sbs", "n_antennas", "cell_edge_m", "user_step_m")


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return round(rng.uniform(low, high), 2)


def draw_sizes(rng: np.random.Generator) -> dict[str, Any]:
    """The keywords that fix the block env's spaces."""
    return {
        "n_sbs": int(rng.integers(3, LARGEST["n_sbs"] + 1)),
        "n_patterns": int(rng.integers(2, LARGEST["n_patterns"] + 1)),
        "users_per_pattern": int(rng.integers(2, LARGEST["users_per_pattern"] + 1)),
        "n_files": int(_log_uniform(rng, 40, LARGEST["n_files"])),
    }


def count_users(sizes: dict[str, Any]) -> int:
    return int(np.full(sizes["n_patterns"], sizes["users_per_pattern"]).sum())


def _draw_changes(rng: np.random.Generator) -> dict[str, float]:
    return {
        "popularity_drift": _log_uniform(rng, 0.01, 0.2),
        "new_files_per_block": float(rng.choice([0, 0.5, 1, 2])),
        "user_step_m": float(rng.choice([0, 10, 25, 50])),
        "update_cost": float(rng.choice([0, 0.3, 1, 1, 3])),
    }


def draw_conditions(rng: np.random.Generator, sizes: dict[str, Any]) -> dict[str, Any]:
    """All the other keywords of a world. It has at least as many antennas as users, if 8 each allow that."""
    n_sbs = sizes["n_sbs"]
    antennas = [count for count in (1, 2, 4) if count * n_sbs >= count_users(sizes)]
    least_skew = _uniform(rng, 0.5, 1.3)
    world: dict[str, Any] = {
        "n_antennas": int(rng.choice([*antennas, 8])),
        "cell_edge_m": round(_log_uniform(rng, 150, 1100) * np.sqrt(n_sbs / 7)),
        "cache_fraction": _log_uniform(rng, 0.04, 0.35),
        "zipf_range": (least_skew, round(least_skew + rng.uniform(0.1, 1.0), 2)),
        "sinr_target_db": _uniform(rng, 0, 12),
        "fronthaul_j_per_bit": _log_uniform(rng, 1e-8, 3e-7),
    }
    if rng.random() < 0.3:
        world |= {"size_sigma": _uniform(rng, 0.3, 1.2), "fetch_by_size": bool(rng.random() < 0.7)}
    if rng.random() < 0.3:
        world |= {"load": _uniform(rng, 0.2, 0.9)}
    if rng.random() < 0.4:
        world |= _draw_changes(rng)
    return world


def draw_world(rng: np.random.Generator) -> dict[str, Any]:
    """Keywords of the env."""
    sizes = draw_sizes(rng)
    return sizes | draw_conditions(rng, sizes)


def draw_pace(
    rng: np.random.Generator, world: dict[str, Any], short_block: int | None, chances: Sequence[float]
) -> dict[str, Any]:
    """Keywords to go over a world's: `history_decay`, and in some worlds short blocks or a dear refill.

    `chances` are those of the four kinds of world. With `short_block`, all have blocks of that many slots.
    """
    kinds = ["usual", "short blocks", "dear refill", "any length"]
    kind = "short blocks" if short_block else rng.choice(kinds, p=chances)
    changing = world if "popularity_drift" in world else {}
    if kind != "usual" and not changing and rng.random() < 0.5:
        changing = _draw_changes(rng)
    slots = (short_block or round(_log_uniform(rng, 3, 15))) if kind == "short blocks" else 100
    pace: dict[str, Any] = {}
    if kind == "any length":
        slots = round(_log_uniform(rng, 1, 300))
        n_blocks = round(_log_uniform(rng, 3, 30) * 10 / slots**0.5)
        pace = {"slots_per_block": slots, "blocks_per_episode": n_blocks}
    if changing:  # It changes as much in 100 slots, whatever the length of a block.
        pace |= {name: changing[name] * slots / 100 for name in _RATES_OF_CHANGE}
        pace["new_file_life_blocks"] = _log_uniform(rng, 200, 700) / slots
        pace["history_decay"] = 1.0 if rng.random() < 0.15 else np.exp(-slots / _log_uniform(rng, 80, 500))
    if kind == "short blocks":
        pace |= {"slots_per_block": slots, "blocks_per_episode": 100, "user_step_m": 0.0}
        pace["update_cost"] = _log_uniform(rng, 0.5, 2.5)
    if kind == "dear refill":
        pace |= {"blocks_per_episode": 25, "update_cost": _log_uniform(rng, 3, 25)}
    return pace


def _sinr_target(world: dict[str, Any]) -> float:
    return float(10 ** (world["sinr_target_db"] / 10))


def _stream_bps(world: dict[str, Any]) -> float:
    """What one uncached file takes of a fronthaul."""
    return float(DEFAULTS["bandwidth_hz"] * np.log2(1 + _sinr_target(world)))


def draw_impairments(rng: np.random.Generator, world: dict[str, Any]) -> dict[str, Any]:
    """Keywords to go over a world's: in some a channel error that few users fail at, and in some a limit."""
    drawn = {
        "channel_error": (0.3, min(_log_uniform(rng, 0.005, 0.2), 0.5 / _sinr_target(world))),
        "pilot_dbm": (0.1, _uniform(rng, 32, 45)),
        "fronthaul_limit_bps": (0.2, round(_stream_bps(world) * _log_uniform(rng, 0.5, 4))),
    }
    return {name: value for name, (chance, value) in drawn.items() if rng.random() < chance}


def _with_error(rng: np.random.Generator, world: dict[str, Any]) -> dict[str, Any]:
    return {"channel_error": min(_log_uniform(rng, 0.01, 0.25), 1 / _sinr_target(world))}


def _with_limit(rng: np.random.Generator, world: dict[str, Any]) -> dict[str, Any]:
    limit = {"fronthaul_limit_bps": round(_stream_bps(world) * _log_uniform(rng, 0.3, 4))}
    return limit | {"overflow_cost": _log_uniform(rng, 4, 25), "channel_error": 0.0, "pilot_dbm": None}


# Keywords to go over a world's. Costs are hardest to learn in these kinds of world.
HARDSHIPS = {"error": _with_error, "limit": _with_limit}


def hardship_of(config: Keywords) -> str | None:
    """The first of the `HARDSHIPS` that a world has."""
    if config.has_channel_error:
        return "error"
    return None if config.fronthaul_limit_bps is None else "limit"
