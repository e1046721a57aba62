"""One episode: blocks follow one another, and each is delivered under the caches chosen for it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.config import Config
from csn_gym.model.block import Block
from csn_gym.model.storage import Storage
from csn_gym.simulation.accounting import Outcome, Tally
from csn_gym.simulation.estimate import LEAST_CHECKS, Estimate, EstimatedBlock
from csn_gym.simulation.slots import serve
from csn_gym.traces import Replay

# (cache (F, B), the slot's requests (K,), the cluster that served each user (K, B)) -> next cache
SlotHook = Callable[[Array, Array, Array], Array]
_STARTS: ContextVar[list["Simulator"] | None] = ContextVar("starts", default=None)


@contextmanager
def shared_starts() -> Iterator[None]:
    """In here, episodes with the same keywords and seed deliver their first block only once."""
    token = _STARTS.set([])
    try:
        yield
    finally:
        _STARTS.reset(token)


def is_estimated(config: Config) -> bool:
    """The estimate knows no impairment, and in a short block one check of it would solve all the slots."""
    return config.fast and not config.is_impaired and config.slots_per_block > LEAST_CHECKS


class OpenBlock:
    """A block whose slots are being delivered. The episode knows nothing of it until it is closed."""

    def __init__(self, block: Block, before: Array, cache: Array, estimate: Estimate | None) -> None:
        self.block = block
        self.cache = cache
        self.estimated = None if estimate is None else EstimatedBlock(block, estimate)
        self.tally = Tally(block)
        self.tally.prefetched += np.maximum(cache - before, 0)
        self.tally.written += self.tally.prefetched

    @property
    def slots_left(self) -> int:
        return self.block.config.slots_per_block - self.tally.n_slots

    def deliver(self, n_slots: int = 1) -> None:
        slots = slice(self.tally.n_slots, self.tally.n_slots + n_slots)
        if self.estimated is None:
            self.tally.add(self.cache, serve(self.block, self.cache, slots))
            return
        self.tally.add(self.cache, self.estimated.serve(self.cache, slots, self.tally.delivery_w))
        if not self.slots_left:
            self.tally.correct(*self.estimated.error(self.tally.delivery_w))

    def last_slot(self) -> tuple[Array, Array]:
        """Its (K,) requests, and the (K, B) cluster that served each user."""
        slot = self.tally.n_slots - 1
        return self.block.requests[slot], self.tally.links[slot]

    def change_cache(self, cache: Array) -> None:
        """Change the cache after a slot. Keeping what that slot fetched costs nothing."""
        added = np.maximum(cache - self.cache, 0)
        self.tally.written += added
        requests, links = self.last_slot()
        users, sbss = np.nonzero(links)
        added[requests[users], sbss] = 0
        self.tally.prefetched += added
        self.cache = cache


class Simulator:
    """Starts by delivering block 0 under uniform caching.

    With `skipped`, it only watches the requests of so many blocks instead. Their power reads as 0.
    """

    def __init__(self, config: Config, seed: int, replay: Replay | None = None, skipped: int = 0) -> None:
        block = Block.first(config, seed, replay.draw if replay else None)
        self.config = config
        self.storage = Storage.of(block.sizes, config.storage_fraction)
        self.estimate: Estimate | None = None
        self.history: tuple[dict[str, float], ...] = ()  # the scalars of every block, from block 0
        self.running_request_rate: Array = np.zeros(())
        self.running_link_use: Array = np.zeros(())
        self._history_weight = 0.0
        self.last: Outcome
        uniform = self.storage.uniform()
        for index in range(skipped):
            unserved = OpenBlock(self.last.block.following() if index else block, uniform, uniform, None)
            unserved.tally.n_slots = config.slots_per_block
            self.close(unserved)
        if not skipped:
            first = self._open(block, uniform, uniform)
            first.deliver(first.slots_left)
            self.close(first)

    @classmethod
    def started(cls, config: Config, seed: int, replay: Replay | None) -> "Simulator":
        """A new episode."""
        starts = _STARTS.get()
        for start in starts or ():
            if start.last.block.seed == seed and start.config == config:
                return start.fork()
        simulator = cls(config, seed, replay)
        if starts is not None:
            starts.append(simulator.fork())
        return simulator

    def _open(self, block: Block, before: Array, cache: Array) -> OpenBlock:
        estimate = Estimate.of(block, self.estimate) if is_estimated(self.config) else None
        return OpenBlock(block, before, cache, estimate)

    def fork(self) -> "Simulator":
        """A second episode that goes on from here, through the same blocks."""
        return copy.copy(self)  # A simulator replaces its attributes, and never changes them in place.

    def open(self, cache: Array) -> OpenBlock:
        """Begin the next block under a feasible cache."""
        return self._open(self.last.block.following(), self.last.cache, cache)

    def close(self, done: OpenBlock) -> Outcome:
        """Make a fully delivered block the episode's last."""
        last = self.last = done.tally.outcome(done.cache, self.storage.sizes)
        self.estimate = done.estimated.estimate if done.estimated else None
        self.history = (*self.history, last.row())
        self._history_weight = 1 + self.config.history_decay * self._history_weight
        new = 1 / self._history_weight
        old = 1 - new
        self.running_request_rate = old * self.running_request_rate + new * last.request_rate
        self.running_link_use = old * self.running_link_use + new * last.link_use
        return last

    def step(self, cache: Array, hook: SlotHook | None = None) -> Outcome:
        """Deliver the next block under a feasible cache. An error leaves the episode as it was."""
        block = self.open(cache)
        while block.slots_left:
            block.deliver(block.slots_left if hook is None else 1)
            if hook is not None:
                given = (array.copy() for array in (block.cache, *block.last_slot()))
                block.change_cache(self._checked(hook(*given)))
        return self.close(block)

    def _checked(self, cache: Array) -> Array:
        cache = np.array(cache, np.float64)
        shape = self.last.cache.shape
        if cache.shape != shape or not ((cache >= 0) & (cache <= 1)).all():
            raise ValueError(f"after_slot must return a cache of shape {shape} within [0, 1]")
        if (self.storage.used(cache) > self.storage.capacity * (1 + 1e-9) + 1e-9).any():
            raise ValueError("after_slot returned a cache that does not fit the SBSs' storage")
        return cache
