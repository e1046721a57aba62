"""`priced`: place files by the measured cost of their best clusters."""

from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import number
from csn_gym.baselines._cover import CoverSavings
from csn_gym.baselines._forecast import LONG_BLOCK, Forecast
from csn_gym.baselines._horizon import Horizon
from csn_gym.baselines._placement import Savings, best_cache, place
from csn_gym.baselines._prices import Prices, level_weights, link_levels
from csn_gym.model.block import Block
from csn_gym.model.storage import Storage
from csn_gym.policy import BlockPolicy
from csn_gym.simulation.accounting import Outcome

SAMPLES = 45  # slots of the last block that a decision delivers again, with up to 4 antennas
LEAST_SAMPLES = 10  # With more antennas the fading averages out, and fewer slots will do.
FIRST_ROUNDS = 3  # of measuring and placing in the first decision, which share twice as many slots
KEPT = 0.6  # the weight that prices keep a round later
KEPT_MOVING = 0.3  # and a block later, if users move


def whole_refill_w(last: Outcome) -> Array:
    """(F,) what fetching a file ahead adds to the mean power of one block."""
    config = last.block.config
    return config.update_cost * last.block.fetch_w / config.slots_per_block


def refill_w(last: Outcome, horizon: float) -> Array:
    """(F, B) the cost per slot of coming to hold a file, if it is spread over `horizon` blocks."""
    return whole_refill_w(last)[:, None] / horizon * (1 - last.cache)


class PriceMeter:
    """Keeps the prices of one episode up to date. `steady` ones fade by the slots measured, not by blocks."""

    def __init__(self, first: Block, storage: Storage, levels: Array, steady: bool = False) -> None:
        config = first.config
        self._kept = KEPT_MOVING if config.users_move else KEPT
        self._kept **= min(config.slots_per_block / LONG_BLOCK, 1) if steady else 1
        self.levels = levels
        self._storage = storage
        self._weight = level_weights(levels, first.fetch_w, config.sinr_target)
        self._n_samples = int(np.clip(SAMPLES * 4 // config.n_antennas, LEAST_SAMPLES, SAMPLES))
        self._prices: Prices | None = None

    def savings(self, prices: Prices) -> Savings:
        return Savings(prices.neighbours, prices.cost, self._weight)

    def update(self, last: Outcome, rates: Array, refill: Array) -> Prices:
        """Measure under the last block's cache. At first that is uniform, so rounds of placement follow."""
        block = last.block
        if self._prices is not None:
            prices = Prices.measure(block, last.cache, slice(0, self._n_samples), self.levels)
            self._prices = prices.after(self._prices, self._kept)
            return self._prices
        n_rounds = min(FIRST_ROUNDS, block.config.slots_per_block)
        first, *others = (slice(start, 2 * self._n_samples, n_rounds) for start in range(n_rounds))
        prices = Prices.measure(block, last.cache, first, self.levels)
        for slots in others:
            values = place(self.savings(prices), self._storage, rates, refill)
            cache = best_cache(self._storage, values, last.cache, refill)
            prices = Prices.measure(block, cache, slots, self.levels).after(prices, KEPT)
        self._prices = prices
        return prices


class Planner:
    """Plans the caches of one episode. Without a `meter`, it judges by the gains alone.

    Attributes:
        horizon: In blocks. Unless it is given, it follows the forecasts.
        savings, values: Those of the last plan; see `place`.
    """

    def __init__(
        self, first: Block, storage: Storage, meter: PriceMeter | None, horizon: float | None = None
    ) -> None:
        self._storage = storage
        self._meter = meter
        self._finder = Horizon(storage, first.config.slots_per_block)
        self._is_fixed = horizon is not None
        self.horizon = horizon or self._finder.blocks

    def plan(self, last: Outcome, rates: Array) -> Array:
        """(F, B) for the next block, from its (K, F) requests per slot."""
        if self._meter is None:
            self.savings: Any = CoverSavings(last.block)
        else:
            self.savings = self._meter.savings(self._meter.update(last, rates, refill_w(last, self.horizon)))
        if not self._is_fixed:
            self.horizon = self._finder.update(self.savings, last.cache, rates, whole_refill_w(last))
        refill = refill_w(last, self.horizon)
        self.values = place(self.savings, self._storage, rates, refill)
        return best_cache(self._storage, self.values, last.cache, refill)


class Priced(BlockPolicy):
    """Minimises forecast requests times their expected cost, plus the cost of the update.

    A request's cost, for each set of SBSs that might hold the file, is that of its cheapest cluster:
    the beam plus the links that miss. It is measured in real deliveries of past slots under the
    policy's own cache.

    Args:
        horizon: The blocks over which a refill is expected to pay back. By default the policy finds
            it from how fast its forecasts change.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([Priced()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    measured_prices = True

    def __init__(self, horizon: float | None = None) -> None:
        self.horizon = None if horizon is None else number("horizon", horizon, 0.01, 1e6)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        config = self.env.config
        self._forecast = Forecast(config.n_users, config.n_files, config.slots_per_block)
        first = self.env.last_block
        meter = PriceMeter(first, self.env.storage, link_levels(first))
        self._planner = Planner(first, self.env.storage, meter, self.horizon)

    def _expected_requests(self) -> Array:
        """(K, F) per slot, in the next block."""
        return self._forecast.update(self.env.last_block.request_counts) / self.env.config.slots_per_block

    def act(self, observation: Array) -> Array:
        cache = self._planner.plan(self.env.last_outcome, self._expected_requests())
        return self.env.action_from_cache(cache)
