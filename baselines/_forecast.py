"""Predict each user's requests from the blocks so far, by a regression that is fitted as they come.

Shapes: K users, F files, and D ways of forgetting.
"""

import numpy as np

from csn_gym._util.aliases import Array

DECAYS = np.array([0.0, 0.5, 1.0])  # the last block, a fading mean, and all blocks
LONG_BLOCK = 100  # slots. With shorter blocks, the decays reach back as many slots as with these.
# The first weights, by decay: for the user, for users like it, and for all. Then a constant.
PRIOR = np.array([0, 0, 0, 0.3, 0.3, 0.3, 0.03, 0.03, 0.03, 0])
PRIOR_PRECISION = 30.0
DISPERSION = 0.3  # variance = mean + DISPERSION mean^2, so the top files do not rule the fit
FLOOR = 0.25  # of the mean count, added before each log
NEWTON_STEPS = 3
CHANCE = 2.0  # standard deviations by which alike users may differ


def likeness_of(counts: Array) -> Array:
    """(K, K) rows that sum to 1, and are near equal among users whose (K, F) counts differ only by chance.

    If two users are alike, their requests for a file split binomially. Pearson's statistic tests that.
    """
    counts = counts[:, counts.any(axis=0)]
    totals = counts.sum(axis=1, keepdims=True) + 1e-9
    z_scores = np.empty((len(counts), len(counts)))
    for k, own in enumerate(counts):
        both = own + counts  # (K, F)
        share = totals[k] / (totals[k] + totals)  # (K, 1) of user k in the pair
        is_shared = both > 1  # A single request says nothing.
        variance = np.maximum(both, 1) * share * (1 - share)
        excess = is_shared * ((own - both * share) ** 2 / (variance + 1e-12) - 1)
        z_scores[k] = excess.sum(axis=1) / np.sqrt(2 * is_shared.sum(axis=1) + 1)
    likeness = np.exp(-((np.maximum(z_scores, 0) / CHANCE) ** 2))
    return likeness / likeness.sum(axis=1, keepdims=True)


class Forecast:
    """A negative-binomial regression of a block's request counts on the logs of earlier means.

    So it learns from the episode itself how fast to forget, and how much to borrow between users.

    Attributes:
        likeness: (K, K) as `likeness_of` gives it, from all blocks so far.
        own: (D, K, F) each user's mean requests per block, by decay.
    """

    def __init__(self, n_users: int, n_files: int, slots_per_block: int = LONG_BLOCK) -> None:
        self._decays = 1 - (1 - DECAYS) * min(slots_per_block / LONG_BLOCK, 1)
        self._sums = np.zeros((len(DECAYS), n_users, n_files))
        self._blocks = np.zeros(len(DECAYS))
        self._weights = PRIOR.copy()
        self._precision = PRIOR_PRECISION * np.eye(len(PRIOR))
        self._features: Array | None = None

    def update(self, counts: Array) -> Array:
        """Take the last block's (K, F) request counts. Return those expected in the next."""
        if self._features is not None:
            self._fit(self._features, counts)
        self._sums = self._sums * self._decays[:, None, None] + counts
        self._blocks = self._blocks * self._decays + 1
        own = self.own = self._sums / self._blocks[:, None, None]  # (D, K, F)
        self.likeness = likeness_of(self._sums[-1])
        alike = self.likeness @ own
        everyone = np.broadcast_to(own.mean(axis=1, keepdims=True), own.shape)
        logs = np.log(np.concatenate([own, alike, everyone]) + FLOOR * (own.mean() or 1.0))
        self._features = np.concatenate([logs, np.ones((1, *counts.shape))])
        expected = np.exp(np.einsum("i,ikf->kf", self._weights, self._features))
        activity = own[1].sum(axis=1, keepdims=True)  # Each user stays as busy as it has lately been.
        return activity * expected / expected.sum(axis=1, keepdims=True)

    def _fit(self, features: Array, counts: Array) -> None:
        """Newton steps on the new block, with the earlier ones summed up as a Gaussian prior."""
        x = features.reshape(len(features), -1)  # (3 D + 1, K F)
        y = counts.ravel()
        before = self._weights
        for _ in range(NEWTON_STEPS):
            mean = np.exp(np.einsum("i,in->n", self._weights, x))
            damping = 1 / (1 + DISPERSION * mean)
            curvature = mean * damping**2 * (1 + DISPERSION * y)
            precision = self._precision + np.einsum("in,jn->ij", x * curvature, x)
            slope = np.einsum("in,n->i", x, (y - mean) * damping)
            step = np.linalg.solve(precision, slope - self._precision @ (self._weights - before))
            self._weights = self._weights + step / max(1.0, np.abs(step).sum())
        self._precision = precision
