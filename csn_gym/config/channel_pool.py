"""Ray-traced or measured channels: a pool of points, from which each episode draws its users."""

import functools
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import finite_array
from csn_gym._util.once import warn_once
from csn_gym._util.rules import Rule
from csn_gym.config.channel_doubts import check_axes, check_not_normalised
from csn_gym.config.channel_files import MOST_ENTRIES, check_size, read_channel_file

SHIPPED = {"munich": Path(__file__).parents[1] / "data" / "munich.npz"}
NO_PATH_GAIN = 1e-30  # The mean gain of a link without a path: its logarithm must be finite.
SENT_WHOLE_BYTES = 2**22  # A larger pool goes to a worker as the name of its file.
AXIS_NAMES = ("samples", "points", "sbs", "antennas")
_AXES = "(samples, points, SBSs, antennas)"


def _in_our_order(gains: Array, axes: str) -> Array:
    """`axes` names those of `gains`. A leading `...` stands for the samples, if there is an axis for them."""
    names = [name.strip().lower().replace("sbss", "sbs") for name in axes.split(",")]
    if names[0] == "...":
        names = ["samples", *names[1:]][-gains.ndim :]
    if not set(names) <= set(AXIS_NAMES) or not gains.ndim <= len(set(names)) == len(names):
        raise ValueError(
            f"channel_axes must name each axis of its shape {gains.shape} once, from "
            f"{','.join(AXIS_NAMES)}, got {axes!r}"
        )
    names += [name for name in AXIS_NAMES if name not in names]
    padded = gains.reshape(gains.shape + (1,) * (len(names) - gains.ndim))
    return padded.transpose([names.index(name) for name in AXIS_NAMES])


def _checked_gains(values: Any, axes: str | None) -> Array:
    """(S, P, B, M) complex and finite."""
    try:
        gains = np.asarray(values)
    except (TypeError, ValueError):
        gains = np.asarray(None)
    if gains.dtype.kind not in "iufc":
        raise ValueError(f"it must be a file's path, or an array of complex numbers with the axes {_AXES}")
    if axes is not None:
        gains = _in_our_order(gains, axes)
    if gains.ndim not in (3, 4) or not gains.size:
        raise ValueError(
            f"its shape is {gains.shape}, and must be {_AXES}, or that without the samples. "
            "Name other axes in channel_axes"
        )
    check_size(gains.shape)
    if gains.dtype.kind != "c":
        kind = "decibels" if (gains <= 0).all() and gains.min() < -10 else "real values"
        raise ValueError(
            f"it holds {kind}, and must hold complex linear gains. For mean gains in dB, use path_gain_db"
        )
    if not np.isfinite(gains).all():
        raise ValueError("it holds NaN or infinity: write a link without a path as zeros")
    precision = np.complex64 if gains.dtype.itemsize == 8 else np.complex128
    return np.array(gains, precision, order="C", ndmin=4)


def _checked_positions(arrays: Mapping[str, Any], name: str, count: int) -> Array | None:
    """(count, 2). A third column is the height, which plays no part."""
    if name not in arrays:
        return None
    n_columns = 3 if np.shape(arrays[name])[1:] == (3,) else 2
    return finite_array(f"its {name}", arrays[name], float, (count, n_columns))[:, :2]


class Reading(NamedTuple):
    """The keywords `channel_axes` and `channel_scale_db`."""

    axes: str | None = None
    scale_db: float | None = None


class ChannelPool:
    """S samples of the channels of P points. Two pools are equal if their content is.

    Attributes:
        gains: (S, P, B, M) read-only, complex, with the antennas' gain and not divided by the noise.
        mean_gain: (P, B) the mean power gain of an antenna.
        reached: The points with a path to some SBS.
        sbs_xy, point_xy: (B, 2) and (P, 2) in metres, or None.
    """

    def __init__(
        self, arrays: Mapping[str, Any], reading: Reading, name: str | None = None, path: Path | None = None
    ) -> None:
        self.reading = reading
        self.gains = _checked_gains(arrays["channels"], reading.axes)
        if reading.scale_db:
            self.gains *= 10 ** (reading.scale_db / 20)
        self.gains.flags.writeable = False
        _, n_points, self.n_sbs, self.n_antennas = self.gains.shape
        mean_gain = np.square(np.abs(self.gains), dtype=float).mean(axis=(0, 3))
        check_not_normalised(mean_gain, is_vouched_for=reading.scale_db is not None)
        if reading.axes is None:
            check_axes(self.gains)
        self.mean_gain = np.maximum(mean_gain, NO_PATH_GAIN)
        self.reached = np.flatnonzero(mean_gain.any(axis=1))
        self.sbs_xy = _checked_positions(arrays, "sbs_xy", self.n_sbs)
        self.point_xy = _checked_positions(arrays, "user_xy", n_points)
        digest = hashlib.sha256(str(self.gains.shape).encode())
        digest.update(self.gains.data)
        self.checksum = digest.hexdigest()[:16]
        self.name = name or f"array {self.checksum}"
        self.path = path

    @functools.cached_property
    def warnings(self) -> list[str]:
        """What a user must know of this pool."""
        n_points = len(self.mean_gain)
        n_unreached = n_points - len(self.reached)
        if not n_unreached:
            return []
        return [
            f"channels {self}: no SBS reaches {n_unreached} of its {n_points} points, which are never drawn."
        ]

    def description(self, max_power_w: Array, noise_dbm: float) -> str:
        """How the array was read, in one line."""
        n_samples, n_points, n_sbs, n_antennas = self.gains.shape
        received_w = (self.mean_gain[self.reached] * max_power_w).max(axis=1)
        snr_db = 10 * np.log10(np.median(received_w)) - (noise_dbm - 30)
        return (
            f"channels {self} holds {n_samples} samples, {n_points} points, {n_sbs} SBSs and {n_antennas} "
            f"antennas. The median point's best link has a signal-to-noise ratio of {snr_db:.0f} dB, from "
            "one antenna at the power limit."
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChannelPool) and other.checksum == self.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def __repr__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: dict[int, Any]) -> "ChannelPool":
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.path is None or self.gains.nbytes <= SENT_WHOLE_BYTES:
            return super().__reduce_ex__(protocol)
        return _read_again, (self.name, self.path, self.reading, self.checksum)


@functools.lru_cache(maxsize=2)
def _cached(name: str, path: Path, reading: Reading, stamp: tuple[int, ...]) -> ChannelPool:
    return ChannelPool(read_channel_file(path, has_named_axes=reading.axes is not None), reading, name, path)


def _from_file(name: str, path: Path, reading: Reading) -> ChannelPool:
    if not path.is_file():
        raise ValueError(f"there is no such file, seen from {Path.cwd()}")
    status = path.stat()
    return _cached(name, path, reading, (status.st_ino, status.st_mtime_ns, status.st_size))


def _read_again(name: str, path: Path, reading: Reading, checksum: str) -> ChannelPool:
    pool = _from_file(name, path, reading)
    if pool.checksum != checksum:
        raise ValueError(f"channels {name} has changed since it was first read")
    return pool


def load_pool(value: Any, axes: str | None = None, scale_db: float | None = None) -> ChannelPool:
    """From an array, a file's path or the name of a shipped pool."""
    reading = Reading(axes, scale_db)
    if isinstance(value, ChannelPool):
        if reading not in (value.reading, Reading()):
            raise ValueError(f"channels {value} has been read already: give its file or its array again")
        return value
    file = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    try:
        if file is None:
            pool = ChannelPool({"channels": value}, reading)
        else:
            pool = _from_file(file, SHIPPED.get(file) or Path(file).expanduser().resolve(), reading)
    except ValueError as error:
        what = f"channels {file}" if file else "channels"
        raise ValueError(f"{what}: {error}") from None
    for text in pool.warnings:
        warn_once(text)
    return pool


_RANGE = f"an array {_AXES} of up to {MOST_ENTRIES:,} entries, or its file"
CHANNELS = Rule(lambda _, value: load_pool(value), _RANGE, takes_text=True)
