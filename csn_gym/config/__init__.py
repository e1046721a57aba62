"""The checked keywords of an env, and the arrays that follow from them."""

import inspect
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import suggestion
from csn_gym._util.naming import plain
from csn_gym.config.channel_pool import SHIPPED
from csn_gym.config.checks import check_together
from csn_gym.config.implied import completed, dealt_users
from csn_gym.config.keywords import DEFAULTS, Keywords
from csn_gym.config.scenarios import SCENARIOS
from csn_gym.delivery.problem import SolverOptions

__all__ = ["SCENARIOS", "Config"]


@dataclass(frozen=True, init=False)
class Config(Keywords):
    """The checked keywords of an env. The manual's page on keywords gives each one's meaning.

    Example:
        >>> config = Config(scenario="dense", users_per_pattern=2)
        >>> config.cell_edge_m, config.n_users
        (250.0, 8)
    """

    __signature__ = inspect.signature(Keywords)

    def __init__(self, *, n_users: int | None = None, **keywords: Any) -> None:
        for name in keywords.keys() - DEFAULTS:
            # TorchRL offers keywords of its own, and takes one back only on Python's own wording.
            raise TypeError(f"unexpected keyword argument {name!r}; {suggestion(name, DEFAULTS)}")
        if n_users is not None:
            keywords |= dealt_users(n_users, keywords)
        super().__init__(**completed(keywords))
        check_together(self)
        self.solver_options  # noqa: B018  (It checks the penalty's schedule.)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Config":
        return self

    def keywords(self) -> dict[str, Any]:
        """The keywords that make this config again."""
        return {name: getattr(self, name) for name in DEFAULTS}

    def record(self) -> dict[str, Any]:
        """The keywords as JSON can hold them, with each callable replaced by its name."""
        return dict(plain(self.keywords()))

    @cached_property
    def channels_read(self) -> list[str]:
        """A line on what was read from the user's `channels`, if there are any."""
        if self.channels is None or self.channels.name in SHIPPED:
            return []
        return [self.channels.description(self.max_power_w, self.noise_dbm)]

    @cached_property
    def solver_options(self) -> SolverOptions:
        """The keywords that steer the built-in solvers."""
        return SolverOptions(**{each.name: getattr(self, each.name) for each in fields(SolverOptions)})

    @cached_property
    def pattern_users(self) -> list[slice]:
        """The users of each pattern."""
        ends = np.full(self.n_patterns, self.users_per_pattern).cumsum().tolist()
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def storage_fraction(self) -> Array:
        """(B,) each SBS's storage divided by the library's size."""
        return np.full(self.n_sbs, self.cache_fraction)

    @cached_property
    def sinr_target(self) -> Array:
        """(F,) linear."""
        return 10 ** (np.full(self.n_files, self.sinr_target_db) / 10)

    @cached_property
    def max_power_w(self) -> Array:
        """(B,)."""
        return 10 ** (np.full(self.n_sbs, self.max_power_dbm) / 10 - 3)

    @cached_property
    def slope(self) -> Array:
        """(B,) watts drawn for a watt radiated."""
        return np.full(self.n_sbs, self.amplifier_slope)

    @cached_property
    def limit_bps(self) -> Array:
        """(B,) what each SBS's fronthaul carries. Without a limit it is huge, but finite."""
        limit_bps = np.inf if self.fronthaul_limit_bps is None else self.fronthaul_limit_bps
        return np.minimum(np.full(self.n_sbs, limit_bps), 1e30)

    @cached_property
    def fetch_bps(self) -> Array:
        """(F,) the fronthaul's rate for one uncached link: bandwidth * log2(1 + target)."""
        return self.bandwidth_hz * np.log2(1 + self.sinr_target)

    @cached_property
    def fetch_w(self) -> Array:
        """(F,) the fronthaul's watts for one uncached link."""
        return self.fronthaul_j_per_bit * self.bandwidth_hz * np.log2(1 + self.sinr_target)
