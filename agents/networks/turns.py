"""Let the SBSs choose their files in turn, each knowing what the others are about to hold.

Choosing at the same time, neighbours would all fetch the same missing file, and then all drop it.
No gradient passes through here. Shapes: n observations, U needs of users, F files, B SBSs.
"""

from typing import Any

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import entry_point, kernel

BISECTIONS = 16
HOPELESS = 4.0  # A file whose value lies this many times below the marginal one is not held.
WHOLE = 0.99  # A larger fraction counts as the whole file.


@kernel
def _margin(value: Array, refill: Array, cache: Array, size: Array, room: float) -> float:
    """The value at which an SBS's storage runs out. What it holds is worth its refill too."""
    high = np.float32(1e-12)
    for f in range(len(value)):
        high = max(high, value[f] + refill[f])
    low = high * np.float32(1e-9)
    for _ in range(BISECTIONS):
        middle = np.float32(np.sqrt(low) * np.sqrt(high))
        filled = np.float32(0)
        for f in range(len(value)):
            kept = cache[f] if value[f] + refill[f] > middle else np.float32(0)
            filled += size[f] if value[f] > middle else size[f] * kept
        low, high = (middle, high) if filled > room else (low, middle)
    above = np.float32(np.inf)  # the least value that fits
    for f in range(len(value)):
        own = value[f] + refill[f] * (cache[f] > WHOLE)
        above = min(above, own if own > high else np.float32(np.inf))
    return float(np.sqrt(low) * np.sqrt(above) if above < np.inf else high)


@kernel
def _large_part(value: Array, refill: Array, cache: Array, size: Array, room: float, margin: Any) -> int:
    """The best file that does not fit whole, if its part takes more room than a mean file. Otherwise -1."""
    best = -1
    best_kept = np.float32(0)
    for f in range(len(value)):
        if value[f] > margin:
            room -= size[f]
            continue
        kept = size[f] * cache[f] * (value[f] + refill[f] > margin)
        room -= kept
        if cache[f] <= WHOLE and (best < 0 or value[f] > value[best]):
            best = f
            best_kept = kept
    return best if best >= 0 and min(room + best_kept, size[best]) > 1.01 else -1


@entry_point
def take_turns(
    held: Array,
    demand: Array,
    cover: Array,
    factor: Array,
    refill: Array,
    cache: Array,
    size: Array,
    room: Array,
    sharpness: Array,
) -> None:
    """Update `held` (n, B, F), the chance that an SBS will hold a file, in one round for each `sharpness`.

    An SBS that holds a file meets the share `cover` (n, U, B) of each need for it, `demand` (n, U, F). The
    file's value is what it would meet of the needs that the others leave, times `factor` (n, B, F). `refill`
    and `cache` are shaped like that, `size` is (n, F), and `room` is (n, B).
    """
    n_needs, n_files = demand.shape[1:]
    left = np.empty((n_needs, n_files), np.float32)
    value = np.empty(n_files, np.float32)
    one = np.float32(1)
    for i in range(len(demand)):
        for u in range(n_needs):
            for f in range(n_files):
                left[u, f] = demand[i, u, f]
            for b in range(held.shape[1]):
                for f in range(n_files):
                    left[u, f] *= one - cover[i, u, b] * held[i, b, f]
        for turn in range(len(sharpness) * held.shape[1]):
            b = turn % held.shape[1]
            own = held[i, b]
            value.fill(0)
            for u in range(n_needs):
                share = cover[i, u, b]
                for f in range(n_files):
                    left[u, f] /= one - share * own[f]
                    value[f] += share * left[u, f]
            for f in range(n_files):
                value[f] = value[f] * factor[i, b, f] + np.float32(1e-12)
            margin = np.float32(_margin(value, refill[i, b], cache[i, b], size[i], room[i, b] + 1e-3))
            for f in range(n_files):
                worth = value[f] + refill[i, b, f] * (cache[i, b, f] > WHOLE)
                lag = margin / worth
                own[f] = one / (one + lag ** sharpness[turn // held.shape[1]]) if lag < HOPELESS else 0
            # The same part in a neighbour adds little, so a large part counts as the whole file.
            part = _large_part(value, refill[i, b], cache[i, b], size[i], room[i, b], margin)
            if part >= 0:
                own[part] = one
            for u in range(n_needs):
                share = cover[i, u, b]
                for f in range(n_files):
                    left[u, f] *= one - share * own[f]
