"""Hold a folder against other runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import AcquireReturnProxy, FileLock, SoftFileLease, Timeout

SILENCE_S = 12.0  # after which a lease counts as abandoned


def _acquired(folder: Path) -> AcquireReturnProxy:
    """A real lock ends with its process. Where a file system has none, a lease must be kept alive instead."""
    try:
        return FileLock(folder / ".lock", fallback_to_soft=False).acquire(timeout=0)
    except Timeout:
        raise
    except OSError:
        return SoftFileLease(folder / ".lease", lease_duration=SILENCE_S).acquire(timeout=1.5 * SILENCE_S)


@contextmanager
def claimed(folder: Path, marker: str) -> Iterator[None]:
    """Hold `folder` against other processes. It must be new, empty, or hold the file `marker`."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / marker).exists() and any(not p.name.startswith(".") for p in folder.iterdir()):
        raise ValueError(f"{folder} already holds other files; choose a new or empty folder")
    try:
        held = _acquired(folder)
    except Timeout as error:
        raise ValueError(f"{folder} is in use by another run, which holds {error.lock_file}") from None
    with held:
        yield
