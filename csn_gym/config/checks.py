"""Checks of keywords against one another. Each keyword's own range is in its rule."""

import inspect

import numpy as np

from csn_gym._util.once import warn_once
from csn_gym.config.keywords import DEFAULTS, RULES, Keywords
from csn_gym.delivery.problem import MAX_ANTENNAS, MAX_USERS

MAX_OBSERVATION = 50_000_000  # entries
MAX_CHANNELS = 100_000_000  # coefficients in a block
_REPLACED_BY_CHANNELS = ["sbs_xy", "user_xy", "path_gain_db", "fading", "mobility", "user_step_m"]
_REPLACED_BY_CHANNELS += ["path_loss_1km_db", "path_loss_decade_db", "shadowing_db", "antenna_gain_dbi"]


def _check_length(config: Keywords, name: str) -> None:
    value = getattr(config, name)
    counts = {axis: getattr(config, axis) for axis in RULES[name].shape if isinstance(axis, str)}
    shape = tuple(counts[axis] if isinstance(axis, str) else axis for axis in RULES[name].shape)
    if shape and isinstance(value, tuple) and np.shape(value) != shape:
        said = " and ".join(f"{axis}={count}" for axis, count in counts.items())
        if len(shape) == 1:
            raise ValueError(f"{name} must be one number or {said} of them, got {len(value)}")
        raise ValueError(f"{name} must have shape {shape} for {said}, got {np.shape(value)}")


def _check_sizes(config: Keywords) -> None:
    antennas = config.n_sbs * config.n_antennas
    observation = config.n_files * (2 * config.n_users + 3 * config.n_sbs)
    channels = config.slots_per_block * config.n_users * antennas
    for what, size, limit in (
        ("n_patterns * users_per_pattern", config.n_users, MAX_USERS),
        ("n_sbs * n_antennas", antennas, MAX_ANTENNAS),
        ("n_files * (2 * users + 3 * n_sbs)", observation, MAX_OBSERVATION),
        ("slots_per_block * users * n_sbs * n_antennas", channels, MAX_CHANNELS),
    ):
        if size > limit:
            raise ValueError(f"{what} is {size:,}, past the limit of {limit:,}")
    # The excluded discs may cover at most half of the hexagon, so users always find room.
    widest = config.cell_edge_m * np.sqrt(0.75 * np.sqrt(3) / (np.pi * config.n_sbs))
    if config.exclusion_m > widest:
        raise ValueError(
            f"exclusion_m must be from 0 to {widest:.4g} for this cell_edge_m and n_sbs, "
            f"got {config.exclusion_m:g}"
        )


def _check_own_solver(config: Keywords) -> None:
    """It must take the arguments that tell it of a channel error or a fronthaul limit."""
    if config.fast:
        raise ValueError(
            "fast=True estimates the built-in solver and would never call your solver: set fast=False"
        )
    needed = ["error_variance"] * config.has_channel_error
    needed += ["link_budget_w", "overflow_cost"] * (config.fronthaul_limit_bps is not None)
    try:
        if needed:
            inspect.signature(config.plugin("solver")).bind_partial(**dict.fromkeys(needed))
    except TypeError:
        raise ValueError(
            f"with these keywords, solver must also take {', '.join(needed)}, as solve_slot does"
        ) from None


def _check_plugins(config: Keywords) -> None:
    if config.demand is not None and config.trace is not None:
        raise ValueError("demand and trace both say what is requested: give only one")
    if config.path_gain_db is not None and config.users_move:
        raise ValueError(
            "path_gain_db is fixed, so it cannot follow moving users: set user_step_m=0 and no mobility"
        )
    if callable(config.plugin("solver")):
        _check_own_solver(config)


def _check_channels(config: Keywords) -> None:
    pool = config.channels
    for name, size in (("n_sbs", pool.n_sbs), ("n_antennas", pool.n_antennas)):
        if getattr(config, name) != size:
            raise ValueError(
                f"{name}={getattr(config, name)} contradicts channels {pool}, whose shape (samples, points, "
                f"SBSs, antennas) is {pool.gains.shape}: leave {name} out"
            )
    for name in _REPLACED_BY_CHANNELS:
        if getattr(config, name) not in (DEFAULTS[name], 0):
            raise ValueError(
                f"{name} contradicts channels {pool}, which already fixes that: set {name}={DEFAULTS[name]}"
            )
    if len(pool.reached) < config.n_users:
        raise ValueError(
            f"channels {pool} has {len(pool.reached)} points that an SBS reaches, too few for "
            f"n_patterns * users_per_pattern = {config.n_users} users"
        )
    for name in ("cell_edge_m", "exclusion_m"):
        if getattr(config, name) != DEFAULTS[name]:
            warn_once(f"{name} has no effect with channels, whose points are where the users are.")


def check_together(config: Keywords) -> None:
    """Raise ValueError for keywords that contradict one another, or that together ask for too much."""
    if config.channels is not None:
        _check_channels(config)
    for name in RULES:
        _check_length(config, name)
    _check_sizes(config)
    _check_plugins(config)
