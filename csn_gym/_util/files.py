"""Stored files: written whole or not at all, and marked with a format version."""

import json
import os
import platform
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.upgrade import upgraded
from csn_gym._version import __version__

FORMATS = {"benchmark": 2, "run": 2, "demonstrations": 1, "weights": 2, "suite": 1, "policy": 1}
NUMERIC_SOFTWARE = ("csn-gym", "numpy", "numba")  # whose versions may change a result


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write to, which replaces `path` once the writing has succeeded."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as draft:
        draft.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def versions() -> dict[str, str]:
    """The software at hand."""
    found = {"csn-gym": __version__, "python": platform.python_version()}
    for name in ("gymnasium", "numpy", "numba", "stable-baselines3", "torch"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def header(kind: str) -> dict[str, Any]:
    """What begins every stored file: its format, and the software that wrote it."""
    return {"format": f"csn-gym {kind}", "format_version": FORMATS[kind], "versions": versions()}


def _parse(text: str | bytes, kind: str, path: Path) -> dict[str, Any]:
    try:
        record = json.loads(text)
    except ValueError:
        record = None
    if not isinstance(record, dict) or record.get("format") != f"csn-gym {kind}":
        raise ValueError(f"{path} is not a csn-gym {kind} file")
    if record.get("format_version") not in range(1, FORMATS[kind] + 1):
        raise ValueError(
            f"{path} has format version {record.get('format_version')}, and this csn-gym reads "
            f"up to {FORMATS[kind]}: upgrade csn-gym"
        )
    return record


def read_record(path: Path, kind: str) -> dict[str, Any]:
    """A JSON file that begins with `header(kind)`, in today's format."""
    return upgraded(kind, _parse(path.read_bytes(), kind, path))


def write_arrays(path: Path, kind: str, about: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """An .npz file of plain arrays, with a JSON record under the name `about`."""
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, about=np.array(json.dumps({**header(kind), **about})), **arrays)


def kind_of_arrays(path: Path) -> str | None:
    """The `kind` with which a file was written. None if it is no such file."""
    with suppress(ValueError, KeyError, TypeError, EOFError, BadZipFile), path.open("rb") as source:
        return str(json.loads(str(np.load(source)["about"]))["format"]).removeprefix("csn-gym ")
    return None


def read_arrays(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """The inverse of `write_arrays`. It unpickles nothing."""
    try:
        with path.open("rb") as source, np.load(source, allow_pickle=False) as file:
            arrays = dict(file)
        about = str(arrays.pop("about"))
    except (ValueError, KeyError, TypeError, EOFError, BadZipFile):
        raise ValueError(f"{path} is not a csn-gym {kind} file, or is damaged") from None
    return upgraded(kind, _parse(about, kind, path), arrays), arrays


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """Name the entries that differ, once both have been through JSON. Empty if none do."""
    stored, wanted = json.loads(json.dumps([stored, wanted]))
    found = []
    for key in {**stored, **wanted}:
        there = stored.get(key)
        here = wanted.get(key)
        if isinstance(there, dict) and isinstance(here, dict):
            found.append(differences(there, here))
        elif there != here:
            found.append(f"{key} is {there!r} there and {here!r} here")
    return "; ".join(filter(None, found))
