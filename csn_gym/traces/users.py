"""Map a log's many users to the network's few."""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.config import Config

STARTS = 6
ROUNDS = 40
MOST_FITTED_ROWS = 500_000


def by_falling_count(counts: Array) -> Array:
    """Each entry's rank. Ties go to the earlier one."""
    return np.argsort(np.argsort(-counts, kind="stable"))


def _deal(counts: Array, n_hands: int) -> Array:
    """Deal users, busiest first, back and forth among `n_hands`."""
    turn = by_falling_count(counts) % (2 * n_hands)
    return np.minimum(turn, 2 * n_hands - 1 - turn)


def _tastes(users: Array, items: Array, shape: tuple[int, int], n_tastes: int) -> Array:
    """Each user's most likely component in a mixture of multinomials, fitted by EM from fixed starts.

    The components count as equally likely, which keeps their loads from drifting apart.
    """
    from scipy import sparse, special

    counts = sparse.csr_array((np.ones(len(users), np.float32), (users, items)), shape)
    fitted = counts[:: 1 + len(users) // MOST_FITTED_ROWS]
    rng = np.random.default_rng(0)
    fits = []
    for _ in range(STARTS):
        membership = rng.dirichlet(np.ones(n_tastes), fitted.shape[0])
        for _ in range(ROUNDS):
            popularity = fitted.T @ membership + 0.1
            logs = np.log(popularity / popularity.sum(axis=0))
            membership = special.softmax(fitted @ logs, axis=1)
        fits.append((special.logsumexp(fitted @ logs, axis=1).sum(), logs))
    tastes = (counts @ max(fits, key=lambda fit: fit[0])[1].astype(np.float32)).argmax(axis=1)
    return np.where(counts.sum(axis=1) > 0, tastes, np.arange(shape[0]) % n_tastes)


def network_users(config: Config, users: Array | None, items: Array, known: slice) -> Array:
    """The network's user for each row. Tastes are fitted to the `known` rows alone."""
    if users is None:
        if config.trace_users == "taste":
            raise ValueError(f"trace {config.trace} has no user column, so trace_users cannot be 'taste'")
        return (np.arange(len(items), dtype=np.int32) % config.n_users).astype(np.uint8)
    counts = np.bincount(users)
    if config.trace_users == "load" or not len(users):
        return _deal(counts, config.n_users).astype(np.uint8)[users]
    alone = [slice(user, user + 1) for user in range(config.n_users)]
    patterns = config.pattern_users if config.n_patterns > 1 else alone
    tastes = _tastes(users[known], items[known], (len(counts), config.n_files), len(patterns))
    hands = np.zeros(len(counts), np.uint8)
    for taste, own in enumerate(patterns):
        hands[tastes == taste] = own.start + _deal(counts[tastes == taste], own.stop - own.start)
    return hands[users]
