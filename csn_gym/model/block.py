"""A block of slots: everything that chance decides, and nothing that a policy can change."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.config import Config
from csn_gym.delivery.problem import Problem
from csn_gym.model.channels import draw_channels
from csn_gym.model.demand import IDLE, Demand, ZipfDemand, request_counts
from csn_gym.model.network import Network, draw_network, move_users
from csn_gym.model.own_demand import OwnDemand

DrawDemand = Callable[[np.random.Generator, np.random.Generator], Demand]
_NETWORK, _PREFERENCE, _START, _MOVES, _DRIFT, _REQUESTS, _FADING, _SIZES, _LOAD, _CHECKS = range(10)


def _stream(seed: int, index: int, purpose: int) -> np.random.Generator:
    """As `default_rng([purpose, index, seed])`, which takes long to split the seed into words."""
    words = [seed] if seed < 2**32 else [seed % 2**32, seed >> 32]
    return np.random.Generator(np.random.PCG64(np.array([purpose, index, *words], np.uint32)))


@dataclass(frozen=True, eq=False)
class Block:
    """Block `index` of the episode with `seed`. Block 0 is the one that a reset delivers."""

    config: Config
    seed: int
    index: int
    network: Network
    demand: Demand
    sizes: Array  # (F,) of the files, in any one unit, for the whole episode

    @classmethod
    def first(cls, config: Config, seed: int, replay: DrawDemand | None = None) -> "Block":
        """`replay` gets two generators: the network's, then the episode's."""
        lasting = seed if config.network_seed is None else config.network_seed
        network = draw_network(config, _stream(lasting, 0, _NETWORK))
        preferences = _stream(lasting, 0, _PREFERENCE)
        demand: Demand
        if replay:
            demand = replay(preferences, _stream(seed, 0, _START))
        elif config.demand is None:
            demand = ZipfDemand.draw(preferences, config)
        else:
            demand = OwnDemand.draw(preferences, config)
        sizes = demand.sizes
        if config.size_sigma:
            sizes = sizes * _stream(lasting, 0, _SIZES).lognormal(0, config.size_sigma, config.n_files)
        return cls(config, seed, 0, network, demand, sizes)

    def following(self) -> "Block":
        """The next block. It is kept, so a peek at it costs nothing and twins share it."""
        return self._next

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_next", "_before")}

    @cached_property
    def _next(self) -> "Block":
        # The block before lets go of this one. Otherwise a block that is kept would hold all later ones.
        if "_before" in vars(self) and (before := vars(self)["_before"]()):
            vars(before).pop("_next", None)
        index = self.index + 1
        network = self.network
        if self.config.users_move:
            network = move_users(self.config, network, _stream(self.seed, index, _MOVES), index)
        _ = self.requests  # A user's demand goes on from the state in which they leave it.
        demand = self.demand
        if not (isinstance(demand, ZipfDemand) and demand.is_stationary):
            demand = demand.following(_stream(self.seed, index, _DRIFT))
        block = Block(self.config, self.seed, index, network, demand, self.sizes)
        vars(block)["_before"] = weakref.ref(self)
        return block

    @cached_property
    def requests(self) -> Array:
        """(T, K) read-only: the file that each user requests in each slot, or -1 for none."""
        requests = self.demand.requests(_stream(self.seed, self.index, _REQUESTS))
        if self.config.load < 1:
            is_made = _stream(self.seed, self.index, _LOAD).random(requests.shape) < self.config.load
            requests = np.where(is_made, requests, IDLE)
        return _read_only(requests)

    @cached_property
    def channels(self) -> Array:
        """(T, K, B, M) read-only, complex, divided by the noise's standard deviation."""
        return _read_only(self.first_channels(self.config.slots_per_block))

    def first_channels(self, n_slots: int) -> Array:
        """`channels[:n_slots]`, without drawing the rest."""
        n_slots = min(n_slots, self.config.slots_per_block)
        rng = _stream(self.seed, self.index, _FADING)
        return draw_channels(self.config, self.network, n_slots, rng)

    @cached_property
    def error_share(self) -> Array:
        """(K, B) the share of each link's mean power that the network does not know."""
        config = self.config
        pilot_db = np.inf if config.pilot_dbm is None else config.pilot_dbm - 30
        pilot_snr = 10 ** ((pilot_db + np.maximum(self.network.gain_db, -1000)) / 10)
        return config.channel_error + (1 - config.channel_error) / (1 + pilot_snr)

    def known(self, channels: Array) -> Array:
        """The network's estimate of some (..., K, B, M) channels of this block."""
        if not self.config.has_channel_error:
            return channels
        return channels * np.sqrt(1 - self.error_share)[..., None]

    def problem(self, cache: Array, requests: Array, channels: Array) -> Problem:
        """What the network knows of one slot or several. The group of a user is the file that it requests."""
        config = self.config
        limits = config.max_power_w, config.slope
        error = self.error_share * 10 ** (self.network.gain_db / 10) if config.has_channel_error else None
        has_limit = config.fronthaul_limit_bps is not None
        budget_w = config.fronthaul_j_per_bit * config.limit_bps if has_limit else None
        links = config.sinr_target, self.link_cost_w(cache)
        return Problem(self.known(channels), requests, *links, *limits, error, budget_w, config.overflow_cost)

    def true_rates(self) -> Array:
        """(K, F) the chance that a user requests a file in a slot. Only a genie or a teacher may read it."""
        return self.config.load * self.demand.expected_requests()

    def checks_rng(self) -> np.random.Generator:
        """For the fast estimate, to choose the slots that it solves."""
        return _stream(self.seed, self.index, _CHECKS)

    @cached_property
    def request_counts(self) -> Array:
        """(K, F) read-only: how often each user requests each file."""
        return _read_only(request_counts(self.requests, self.config.n_files))

    @cached_property
    def size_factor(self) -> Array | float:
        """(F,) on the fronthaul's load."""
        return 1.0 if self.config.fetch_by_size is False else self.sizes / self.sizes.mean()

    @cached_property
    def fetch_bps(self) -> Array:
        """(F,) the fronthaul's rate for one uncached link."""
        return self.config.fetch_bps * self.size_factor

    @cached_property
    def fetch_w(self) -> Array:
        """(F,) the fronthaul's watts for one uncached link."""
        return self.config.fetch_w * self.size_factor

    def link_cost_w(self, cache: Array) -> Array:
        """(F, B) what each link costs in a slot: the watts of fetching the part that the SBS lacks."""
        return self.fetch_w[:, None] * (1 - cache)

    @cached_property
    def miss_cost(self) -> Array:
        """(F,) what a miss on each file costs, relative to the mean file."""
        return self.fetch_bps / self.fetch_bps.mean()

    @cached_property
    def room_per_fetch(self) -> Array:
        """(F,) a file's size divided by what a miss on it costs; 1 where all files are alike."""
        sizes = self.sizes / self.sizes.max()
        return sizes / sizes.mean() / self.miss_cost


def _read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array
