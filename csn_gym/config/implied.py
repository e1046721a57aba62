"""The defaults that follow from the scenario, and from the shapes of the arrays that are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from csn_gym._util.checks import whole
from csn_gym.config.keywords import DEFAULTS, RULES
from csn_gym.config.scenarios import SCENARIOS
from csn_gym.delivery.problem import MAX_USERS


def _checked(name: str, given: Mapping[str, Any]) -> Any:
    return RULES[name](name, given.get(name, DEFAULTS[name]))


def _split_users(n_users: int, given: Mapping[str, Any]) -> dict[str, int]:
    """Into as many equal patterns as possible, up to the default number, unless the user says how."""
    if "n_patterns" not in given and "users_per_pattern" in given:
        each = _checked("users_per_pattern", given)
        return {"n_patterns": len(each) if isinstance(each, tuple) else max(n_users // each, 1)}
    n_patterns = _checked("n_patterns", given)
    if "n_patterns" not in given:
        n_patterns = max(n for n in range(1, n_patterns + 1) if n_users % n == 0)
    return {"n_patterns": n_patterns, "users_per_pattern": max(n_users // n_patterns, 1)}


def dealt_users(n_users: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """What the keyword `n_users` stands for. The patterns stay, so that a sweep changes only the users."""
    n_users = whole("n_users", n_users, 1, MAX_USERS)
    n_patterns = _checked("n_patterns", given)
    if "users_per_pattern" in given or ("n_patterns" in given and n_patterns > n_users):
        raise ValueError(f"n_users={n_users} sets users_per_pattern, and needs a user in each of n_patterns")
    n_patterns = min(n_patterns, n_users)
    each, spare = divmod(n_users, n_patterns)
    uneven = [each + (pattern < spare) for pattern in range(n_patterns)]
    return {"n_patterns": n_patterns, "users_per_pattern": uneven if spare else each}


def with_implied(given: Mapping[str, Any]) -> dict[str, Any]:
    """The given keywords, over those that they imply."""
    implied = dict(SCENARIOS[_checked("scenario", given)])
    given = dict(given)
    if (implied | given).get("channels") is not None:
        pool = given["channels"] = _checked("channels", implied | given)
        implied |= {"n_sbs": pool.n_sbs, "n_antennas": pool.n_antennas}
    lengths: dict[str, int] = {}
    for name in ("path_gain_db", "user_xy", "sbs_xy"):
        if given.get(name) is not None:
            lengths |= zip(RULES[name].shape, np.shape(_checked(name, given)), strict=True)
    if "SBSs" in lengths:
        implied["n_sbs"] = lengths["SBSs"]
    if "users" in lengths:
        implied |= _split_users(lengths["users"], given)
    return implied | given
