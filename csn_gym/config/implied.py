"""The defaults that follow from the scenario, and from the other keywords that are given."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from csn_gym._util.checks import whole
from csn_gym.config.channel_pool import load_pool
from csn_gym.config.keywords import DEFAULTS, RULES
from csn_gym.config.scenarios import SCENARIOS
from csn_gym.delivery.problem import MAX_USERS


def _checked(name: str, given: Mapping[str, Any]) -> Any:
    value = given.get(name, DEFAULTS[name])
    is_unset = value is None and DEFAULTS[name] is None
    return None if is_unset else RULES[name].check(name, value)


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


def _fetch_by_size(keywords: Mapping[str, Any]) -> bool | None:
    """None if only a log or a demand can tell whether the files differ in size."""
    if keywords["size_sigma"] or np.ptp(keywords["file_sizes"] or 0):
        return True
    return False if keywords["trace"] is None and keywords["demand"] is None else None


def completed(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every keyword, each checked against its own range."""
    implied = _with_implied(given)
    keywords = {name: _checked(name, implied) for name in DEFAULTS}
    if "noise_dbm" not in implied:
        keywords["noise_dbm"] += 10 * math.log10(keywords["bandwidth_hz"] / DEFAULTS["bandwidth_hz"])
    if keywords["fetch_by_size"] is None:
        keywords["fetch_by_size"] = _fetch_by_size(keywords)
    limits = np.ravel(keywords["fronthaul_limit_bps"]).tolist()
    if set(limits) == {math.inf}:
        keywords["fronthaul_limit_bps"] = None
    return keywords


def _with_implied(given: Mapping[str, Any]) -> dict[str, Any]:
    """The given keywords, over those that the scenario and the shapes of their arrays imply."""
    implied = dict(SCENARIOS[_checked("scenario", given)])
    given = dict(given)
    if (implied | given).get("channels") is not None:
        reading = _checked("channel_axes", given), _checked("channel_scale_db", given)
        pool = given["channels"] = load_pool((implied | given)["channels"], *reading)
        implied |= {"n_sbs": pool.n_sbs, "n_antennas": pool.n_antennas}
    lengths: dict[str | int, int] = {}
    for name in ("path_gain_db", "user_xy", "sbs_xy"):
        if given.get(name) is not None:
            lengths |= zip(RULES[name].shape, np.shape(_checked(name, given)), strict=True)
    if "n_sbs" in lengths:
        implied["n_sbs"] = lengths["n_sbs"]
    if "n_users" in lengths:
        implied |= _split_users(lengths["n_users"], given)
    return implied | given
