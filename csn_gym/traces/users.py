"""Map a log's many users to the network's few."""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.config import Config
from csn_gym.traces.log import NOBODY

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


def _hands(config: Config, users: Array, items: Array, known: slice, n_log_users: int) -> Array:
    """The network's user for each of the log's. Those who come after the `known` rows are dealt in turn."""
    counted = users if config.trace_foresight else users[known]
    counts = np.bincount(counted[counted != NOBODY], minlength=n_log_users)
    if config.trace_users == "load" or not counts.any():
        return _deal(counts, config.n_users)
    alone = [slice(user, user + 1) for user in range(config.n_users)]
    patterns = config.pattern_users if config.n_patterns > 1 else alone
    is_named = users[known] != NOBODY
    n_fitted = counted.max() + 1
    tastes = np.arange(n_log_users) % len(patterns)
    shape = n_fitted, config.n_files
    tastes[:n_fitted] = _tastes(users[known][is_named], items[known][is_named], shape, len(patterns))
    hands = np.zeros(n_log_users, int)
    for taste, own in enumerate(patterns):
        hands[tastes == taste] = own.start + _deal(counts[tastes == taste], own.stop - own.start)
    return hands


def network_users(config: Config, users: Array | None, items: Array, known: slice) -> Array:
    """The network's user for each row. Rows without a user go round."""
    if users is None:
        if config.trace_users == "taste":
            raise ValueError(f"trace {config.trace} has no user column, so trace_users cannot be 'taste'")
        users = np.full(len(items), NOBODY, np.int32)
    n_log_users = users.max(initial=0) + 1
    dealt = _hands(config, users, items, known, n_log_users).astype(np.uint8)[users]
    is_anonymous = users == NOBODY
    dealt[is_anonymous] = np.arange(is_anonymous.sum(), dtype=np.int32) % config.n_users
    return dealt
