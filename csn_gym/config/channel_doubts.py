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


def check_axes(gains: Array) -> None:
    """Raise if the path loss of (S, P, B, M) gains varies along other axes than the points and the SBSs."""
    if sign := _wrong_axes(gains):
        raise ValueError(
            f"its path loss {sign}, so its axes {gains.shape} are probably not (samples, points, SBSs, "
            'antennas). Name them in their order, as in channel_axes="samples,points,sbs,antennas"'
        )


def check_not_normalised(mean_gain: Array, is_vouched_for: bool) -> None:
    """From the (P, B) mean power gains. No word of the user's makes a gain above 1 real."""
    strongest = mean_gain.max()
    if strongest > (1 if is_vouched_for else 10 ** (STRONGEST_REAL_DB / 10)):
        raise ValueError(
            f"its strongest link has a power gain of {strongest:.3g}, so it was probably normalised or "
            "divided by the noise. The gains must be linear and include the path loss: give what is missing "
            "as channel_scale_db, such as -100, or 0 if nothing is"
        )
