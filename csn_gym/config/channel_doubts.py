"""Signs that an array of channels cannot hold real gains."""

import numpy as np

from csn_gym._util.aliases import Array

STRONGEST_REAL_DB = -25.0  # Even a metre of free space loses more than this.
PATH_LOSS_DB2 = 20.0  # Where the gains vary by this much more than fading explains, the path loss varies.
LOOKED_AT = 48  # entries along each axis


def _path_loss_variances(gains: Array) -> Array:
    """For each axis, in dB squared, above that of the calmest axis. It is NaN for an axis of one entry."""
    some = gains[tuple(slice(None, None, -(-length // LOOKED_AT)) for length in gains.shape)]
    decibels = 20 * np.ma.log10(np.abs(some))  # Links without a path are masked.
    variances = np.full(4, np.nan)
    for axis in np.flatnonzero(np.array(some.shape) > 1):
        along = np.ma.compressed(decibels.var(axis=axis, ddof=1))
        variances[axis] = along.mean() if len(along) >= 8 else np.nan
    return variances - np.fmin.reduce(variances)


def _wrong_axes(gains: Array) -> str | None:
    samples, points, sbss, antennas = _path_loss_variances(gains)
    if samples > PATH_LOSS_DB2 and not samples < 1.5 * points:
        return "varies more between its samples than between its points"
    if antennas > PATH_LOSS_DB2 and not antennas < 1.5 * sbss:
        return "varies more between its antennas than between its SBSs"
    if points > PATH_LOSS_DB2 and sbss < 0.1 * points:
        return "is the same for all its SBSs"
    return None


def doubts_of(gains: Array, mean_gain: Array) -> list[str]:
    """From the (S, P, B, M) gains, and their (P, B) mean power."""
    doubts = []
    if (strongest_db := 10 * np.log10(mean_gain.max())) > STRONGEST_REAL_DB:
        doubts.append(
            f"its strongest link loses only {-strongest_db:.0f} dB, so it was probably normalised: "
            "the gains must include the path loss"
        )
    if sign := _wrong_axes(gains):
        doubts.append(
            f"its path loss {sign}, so its axes {gains.shape} are probably not "
            "(samples, points, SBSs, antennas)"
        )
    return doubts
