"""Caches that change one file at a time, for the classical policies and the per-miss env."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.model.storage import Storage
from csn_gym.simulation.accounting import Outcome

EMPTY = 1e-10  # less than this of a file is none of it


def sent_files(requests: Array, links: Array) -> Iterator[tuple[int, int]]:
    """(file, SBS) for each link of a slot, in the order of the users."""
    users, sbss = np.nonzero(links)
    return zip(requests[users].tolist(), sbss.tolist(), strict=True)


class CacheUsage:
    """An (F, B) cache, with when and how often each SBS has used each file. The clock counts uses."""

    def __init__(self, storage: Storage) -> None:
        shape = len(storage.sizes), len(storage.capacity)
        self.storage = storage
        self.clock = 0
        self.cache: Array = np.zeros(shape)
        self.last_used = np.zeros(shape)
        self.admitted = np.zeros(shape)
        self.uses = np.zeros(shape)  # since the file was admitted
        self.hand = np.zeros(shape[1])  # for a rule that goes round the files: the admission it has reached

    @classmethod
    def after(cls, storage: Storage, outcome: Outcome, order: "Order | None" = None) -> "CacheUsage":
        """What the SBSs would hold, from empty caches, after the deliveries of a block. By default by LRU."""
        usage = cls(storage)
        for requests, links in zip(outcome.block.requests, outcome.links, strict=True):
            usage.keep_all(requests, links, order)
        return usage

    def touch(self, file: int, sbs: int) -> None:
        self.clock += 1
        self.last_used[file, sbs] = self.clock
        self.uses[file, sbs] += 1

    def others(self, file: int, sbs: int) -> Array:
        """The files that the SBS holds besides `file`, the least recently used first."""
        files = np.flatnonzero(self.cache[:, sbs])
        files = files[files != file]
        return files[np.argsort(self.last_used[files, sbs])]

    def admit(self, file: int, sbs: int, victims: Iterable[int]) -> None:
        """Cache `file`, and evict as much as that needs of `victims`. No more of them are asked for."""
        held = self.cache[:, sbs]
        sizes = self.storage.sizes
        capacity = self.storage.capacity[sbs]
        held[file] = min(1.0, capacity / sizes[file])
        self.admitted[file, sbs] = self.clock
        excess = held @ sizes - capacity
        waiting = iter(victims)
        while excess > EMPTY and (victim := next(waiting, None)) is not None:
            left = held[victim] - excess / sizes[victim]
            excess -= held[victim] * sizes[victim]
            if left > EMPTY:
                held[victim] = left
            else:
                held[victim] = 0
                self.uses[victim, sbs] = 0

    def admit_if_worthier(self, files: Array, sbs: int, worth: Array) -> None:
        """`files` are the `others` and then a new file. Admit it if only less worthy ones have to go."""
        sizes = self.storage.sizes
        capacity = self.storage.capacity[sbs]
        new = files[-1]
        others = files[:-1]
        staying = others[worth[:-1] >= worth[-1]]
        if self.cache[staying, sbs] @ sizes[staying] + min(sizes[new], capacity) <= capacity + 1e-6:
            self.admit(new, sbs, others[np.argsort(worth[:-1], kind="stable")])

    def keep_all(self, requests: Array, links: Array, order: "Order | None" = None) -> None:
        """Admit every file of a slot. By default the least recently used go."""
        for file, sbs in sent_files(requests, links):
            if self.cache[file, sbs] < 1:
                others = self.others(file, sbs)
                self.admit(file, sbs, order(self, others, sbs) if order else others)
            self.touch(file, sbs)


# Sorts the files of an SBS, the first to go first. They come least recently used first.
Order = Callable[[CacheUsage, Array, int], Iterable[int]]
