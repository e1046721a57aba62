"""Named worlds, and the suites that they form. Each world is a set of defaults for other keywords."""

from typing import Any, NamedTuple

_CHANGING = {
    "popularity_drift": 0.05,
    "new_files_per_block": 1.0,
    "user_step_m": 25.0,
    "update_cost": 1.0,
    "history_decay": 0.7,
}
_SHORT_BLOCKS = {"slots_per_block": 5, "blocks_per_episode": 100, "update_cost": 1.0}
_CHURN = _SHORT_BLOCKS | {
    "popularity_drift": 0.005,
    "new_files_per_block": 0.1,
    "new_file_life_blocks": 50.0,
    "history_decay": 0.95,
}
SCENARIOS: dict[str, dict[str, Any]] = {
    "paper": {},
    "dynamic": _CHANGING,
    "dense": {"cell_edge_m": 250.0},
    "long-tail": {"cell_edge_m": 250.0, "zipf_range": (0.6, 0.9), "n_files": 300, "cache_fraction": 0.1},
    "cell-free": {"cell_edge_m": 300.0, "n_sbs": 16, "n_antennas": 2, "cache_fraction": 0.08},
    "sizes": {"cell_edge_m": 300.0, "fetch_by_size": True, "size_sigma": 1.0},
    "dense-dynamic": _CHANGING | {"cell_edge_m": 250.0},
    "munich": {"channels": "munich"},
    "cold-start": _SHORT_BLOCKS | {"cell_edge_m": 250.0},
    "churn": _CHURN,
    "dense-churn": _CHURN | {"cell_edge_m": 250.0},
    "costly-refill": _CHANGING | {"cell_edge_m": 250.0, "update_cost": 10.0, "blocks_per_episode": 20},
}


class Suite(NamedTuple):
    """Scenarios that give one score together."""

    name: str
    scenarios: tuple[str, ...]
    reference: str  # the policy that the scores are relative to


_SHORT_SIGHTED = ("paper", "dynamic", "dense", "long-tail", "cell-free", "sizes", "dense-dynamic", "munich")
_FAR_SIGHTED = ("cold-start", "churn", "dense-churn", "costly-refill")
SUITE = Suite("suite", _SHORT_SIGHTED, "optimizer")
LONG_SUITE = Suite("long-suite", _FAR_SIGHTED, "optimizer-periodic")
SUITES = {suite.name: suite for suite in (SUITE, LONG_SUITE)}
