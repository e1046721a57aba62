"""What `PairView` shows of each pair. It knows only the past. Shapes: K users, F files, B SBSs."""

from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.baselines._cover import CoverSavings
from csn_gym.baselines._forecast import Forecast
from csn_gym.baselines._placement import Savings
from csn_gym.baselines._prices import link_levels
from csn_gym.baselines.priced import Planner, PriceMeter, whole_refill_w
from csn_gym.model.storage import Storage
from csn_gym.simulation.accounting import Outcome

MEMORY_SLOTS = np.array([15, 60, 240, np.inf])
_SAVINGS = ("saving", "saving_15", "saving_60", "saving_240", "saving_ever", "saving_own", "saving_everyone")
_OTHERS = ("lead", "plan", "cache", "refill", "horizon", "slots_seen", "requests", "copies", "size")
PLAIN_FEATURES = (*_SAVINGS, "saving_now", *_OTHERS)
PRICED_FEATURES = (*PLAIN_FEATURES, "saving_by_gains")
BOUND = 10.0  # of every feature
LEAST_UNIT = 0.02  # of the mean worth of a cache's room


class Plan(NamedTuple):
    """The caches that would be best if the forecast were right. Watts are those of one slot."""

    before: Array  # (F, B) the present caches
    rates: Array  # (K, F) the forecast
    cache: Array  # (F, B)
    savings: Savings | CoverSavings
    refill_w: Array  # (F, 1) of a whole file, spread over the horizon
    horizon: float  # blocks
    worth_w: Array  # (F, B) the planner's value of a whole file, less its refill
    unit_w: Array  # (B,) the price of room: what the files at the cache's edge save for each unit of size


def _price_of_room(storage: Storage, worth_w: Array) -> Array:
    """(B,) halfway between the last file that fits and the first that does not."""
    density = worth_w / storage.sizes[:, None]
    order = np.argsort(-density, axis=0, kind="stable")
    n_fitting = (storage.sizes[order].cumsum(axis=0) <= storage.capacity + 1e-9).sum(axis=0)
    ranked = np.take_along_axis(density, order, axis=0)
    padded = np.vstack([ranked[:1], ranked, np.zeros_like(ranked[:1])])
    edge = np.take_along_axis(padded, n_fitting + np.arange(2)[:, None], axis=0)
    return np.maximum(edge.mean(axis=0), 0)


class Outlook:
    """Follows one episode, from the outcome of its reset on. With `prices`, its plan is that of `priced`."""

    def __init__(self, first: Outcome, storage: Storage, prices: bool) -> None:
        config = first.block.config
        self._storage = storage
        self._slots = config.slots_per_block
        self._forecast = Forecast(config.n_users, config.n_files, self._slots)
        self._has_prices = prices
        meter = PriceMeter(first.block, storage, link_levels(first.block), steady=True) if prices else None
        self._planner = Planner(first.block, storage, meter)
        self._decays = np.exp(-self._slots / MEMORY_SLOTS)
        self._counts = np.zeros((len(MEMORY_SLOTS), config.n_users, config.n_files))
        self._slots_seen = np.zeros(len(MEMORY_SLOTS))
        self.update(first)

    def _saving_w(self, rates: Array) -> Array:
        """(F, B) at these (K, F) requests per slot, beside the plan's other copies."""
        return np.einsum("kfb,kf->fb", self._per_request_w, rates)

    def update(self, last: Outcome) -> None:
        """Take in the block that has just been delivered, and plan the next."""
        storage = self._storage
        counts = last.block.request_counts
        self._block = last.block
        self._counts = self._counts * self._decays[:, None, None] + counts
        self._slots_seen = self._slots_seen * self._decays + self._slots
        rates = self._forecast.update(counts) / self._slots
        planner = self._planner
        cache = planner.plan(last, rates)
        self._per_request_w = planner.savings.per_request(cache)
        saving_w = self._forecast_saving_w = self._saving_w(rates)
        room_w = (saving_w * storage.knapsack(saving_w)).sum() / max(storage.capacity.sum(), 1)
        unit_w = np.maximum(_price_of_room(storage, saving_w), LEAST_UNIT * room_w + 1e-12)
        whole_w = whole_refill_w(last)[:, None] / planner.horizon
        self.plan = Plan(
            last.cache, rates, cache, planner.savings, whole_w, planner.horizon, planner.values, unit_w
        )

    def features(self) -> Array:
        """(F, B, D) in the order of `PLAIN_FEATURES` or `PRICED_FEATURES`."""
        plan = self.plan
        sizes = self._storage.sizes[:, None]
        unit_w = plan.unit_w * sizes
        own = self._counts / self._slots_seen[:, None, None]
        everyone = np.broadcast_to(own[2].mean(axis=0), own[2].shape)
        rates = [*(self._forecast.likeness @ own), own[2], everyone]
        now_w = plan.savings.of_all_files(plan.before, plan.rates)
        savings_w = [self._forecast_saving_w, *map(self._saving_w, rates), now_w]
        lead_w = plan.worth_w - _price_of_room(self._storage, plan.worth_w) * sizes
        columns = [
            *(_log_ratio(saving_w, unit_w) for saving_w in savings_w),
            np.arcsinh(3 * lead_w / unit_w) / 2,
            plan.cache,
            plan.before,
            np.log1p(plan.refill_w / unit_w),
            np.log(plan.horizon * self._slots / 100) / 2,
            np.log(self._slots_seen[-1] / 100) / 2,
            np.log1p(self._counts[2].sum(axis=0))[:, None] / 3,
            np.log1p(plan.cache.sum(axis=1, keepdims=True) - plan.cache) / 2,
            np.log(sizes) / 2,
        ]
        if self._has_prices:
            columns.append(_log_ratio(CoverSavings(self._block).of_all_files(plan.cache, plan.rates), unit_w))
        return np.stack(np.broadcast_arrays(*columns), axis=-1).clip(-BOUND, BOUND).astype(np.float32)


def _log_ratio(saving_w: Array, unit_w: Array) -> Array:
    """0 where a file is just worth its room."""
    return np.log(0.9 * np.maximum(saving_w, 0) / unit_w + 0.1)
