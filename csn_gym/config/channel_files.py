"""Read the arrays of a `.npy`, `.npz` or `.mat` file of channels. Nothing is unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from csn_gym._util.aliases import Array

MOST_ENTRIES = 2**26  # of an array: 1 GiB of complex doubles
MOST_BYTES = 16 * MOST_ENTRIES + 2**24  # of a file
POSITIONS = ("sbs_xy", "user_xy")
_NUMBERS = ("double", "single", "int", "uint")  # how MATLAB's classes of numbers begin
Shapes = Mapping[str, tuple[int, ...]]


def check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_ENTRIES:
        raise ValueError(
            f"its shape {shape} is past the limit of {MOST_ENTRIES:,} entries: keep fewer samples"
        )


def _wanted(shapes: Shapes) -> dict[str, str]:
    """The name in the file of each array that is read. Whatever else the file holds plays no part."""
    others = [name for name in shapes if name not in POSITIONS]
    large = [name for name in others if len(shapes[name]) >= 3]
    found = ["channels"] if "channels" in others else large or others
    if len(found) != 1:
        raise ValueError(f"it needs an array named 'channels', and holds {str(list(shapes))[:200]}")
    return {"channels": found[0]} | {name: name for name in POSITIONS if name in shapes}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return shape, dtype


def _read_npy(file: IO[bytes]) -> Array:
    shape, dtype = _npy_header(file)
    if dtype.kind not in "iufc":
        raise ValueError(f"it holds {dtype} entries, not numbers")
    check_size(shape)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_npz(path: Path) -> dict[str, Array]:
    with zipfile.ZipFile(path) as archive:
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            raise ValueError("it is a file of torch.save: write numpy.save(file, tensor.numpy()) instead")
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        shapes = {name: _npy_header(archive.open(f"{name}.npy"))[0] for name in names}
        return {role: _read_npy(archive.open(f"{name}.npy")) for role, name in _wanted(shapes).items()}


def _mat_variables(path: Path) -> dict[str, tuple[IO[bytes], tuple[int, ...], str]]:
    """Each variable as a file of its own, with its shape and class. So no other can spoil its reading."""
    from scipy.io import matlab

    variables = {}
    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            raise NotImplementedError
        file.seek(0)
        for name, part in matlab.varmats_from_mat(file):
            try:
                _, shape, kind = matlab.whosmat(part)[0]
            except TypeError:  # SciPy cannot list a string, a datetime or a table.
                shape, kind = (), "MATLAB object"
            variables[name] = part, shape, kind
    return variables


def _read_mat(path: Path, has_named_axes: bool) -> dict[str, Array]:
    from scipy.io import loadmat

    remedy = "MATLAB must save it as a plain array, with save(file, 'channels', '-v7')"
    try:
        variables = _mat_variables(path)
    except Exception as error:  # SciPy raises many kinds.
        reason = "is of version 7.3" if isinstance(error, NotImplementedError) else "is damaged"
        raise ValueError(f"it {reason}: {remedy}") from None
    arrays = {}
    for role, name in _wanted({name: shape for name, (_, shape, _) in variables.items()}).items():
        part, shape, kind = variables[name]
        if not kind.startswith(_NUMBERS):
            raise ValueError(f"its {name!r} is a {kind}: {remedy}")
        check_size(shape)
        if role == "channels" and len(shape) == 3 and not has_named_axes:
            raise ValueError(
                f"its shape {shape} is ambiguous, because MATLAB drops a last axis of size 1: set "
                'channel_axes="samples,points,sbs" for one antenna, or "points,sbs,antennas" for one sample'
            )
        try:
            arrays[role] = loadmat(part)[name]
        except Exception:
            raise ValueError(f"it is damaged: {remedy}") from None
    return arrays


def read_channel_file(path: Path, has_named_axes: bool) -> Mapping[str, Array]:
    """`channels`, and the positions if the file has them. Its format is told from its content."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is past the limit of {MOST_ENTRIES:,} entries, or 1 GiB: keep fewer samples")
    try:
        with path.open("rb") as file:
            start = file.read(6)
            if start == b"\x93NUMPY":
                file.seek(0)
                return {"channels": _read_npy(file)}
        if start.startswith(b"PK"):
            return _read_npz(path)
    except (zipfile.BadZipFile, zlib.error, EOFError, tokenize.TokenError, RuntimeError, OSError) as error:
        raise ValueError(f"it is damaged, or cannot be read ({error})") from None
    if start == b"MATLAB" or path.suffix.lower() == ".mat":
        return _read_mat(path, has_named_axes)
    raise ValueError("it is not a .npy, .npz or .mat file")
