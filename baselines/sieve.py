"""`sieve`: the eviction rule SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi, NSDI 2024)."""

from collections.abc import Iterator

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.baselines._eviction import Eviction
from csn_gym.simulation.eviction import CacheUsage


class SIEVE(Eviction):
    """In each SBS a hand goes round the files, from the oldest to the newest.

    It evicts the first file that has not been used since it came in, or since the hand last passed it.
    What is left of an evicted file goes before any other.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([SIEVE()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.within_block.all())
        True
    """

    def _eviction_order(self, usage: CacheUsage, files: Array, sbs: int) -> Iterator[int]:
        is_whole = usage.cache[files, sbs] == 1
        yield from files[~is_whole]
        queue = sorted(files[is_whole], key=lambda file: usage.admitted[file, sbs])
        at = int(np.searchsorted(usage.admitted[queue, sbs], usage.hand[sbs]))
        while queue:
            at %= len(queue)
            if usage.uses[queue[at], sbs] > 1:
                usage.uses[queue[at], sbs] = 1
                at += 1
                continue
            victim = queue.pop(at)
            usage.hand[sbs] = usage.admitted[queue[at], sbs] if at < len(queue) else 0
            yield victim
