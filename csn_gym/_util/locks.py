"""Hold a folder against other runs."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

# Where a file system cannot lock, the lock is a file with its holder's name in it. That would outlive a
# killed process, so the holder touches it in every beat, and it counts as abandoned after a longer silence.
BEAT_S = 0.5
SILENCE_S = 12.0


def _last_beat(path: Path) -> int:
    with path.open("rb") as file:  # Opening it makes a network file system ask its server.
        return os.fstat(file.fileno()).st_mtime_ns


def _is_abandoned(path: Path) -> bool:
    with suppress(FileNotFoundError):
        if not path.stat().st_size:  # It is a real lock, which ends with its process.
            return False
        first = _last_beat(path)
        for _ in range(round(SILENCE_S / BEAT_S)):
            time.sleep(BEAT_S)
            if _last_beat(path) != first:
                return False
    return True


def _beat(path: Path, done: threading.Event) -> None:
    while not done.wait(BEAT_S):
        with suppress(OSError):
            os.utime(path)


@contextmanager
def claimed(folder: Path, marker: str) -> Iterator[None]:
    """Hold `folder` against other processes. It must be new, empty, or hold the file `marker`."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / marker).exists() and any(not p.name.startswith(".") for p in folder.iterdir()):
        raise ValueError(f"{folder} already holds other files; choose a new or empty folder")
    path = folder / ".lock"
    lock = FileLock(path)
    with suppress(Timeout):
        lock.acquire(timeout=0)
    if not lock.is_locked and _is_abandoned(path):
        path.unlink(missing_ok=True)
        with suppress(Timeout):
            lock.acquire(timeout=0)
    if not lock.is_locked:
        raise ValueError(f"{folder} is in use by another run, which holds {path}")
    done = threading.Event()
    if path.exists() and path.stat().st_size:
        threading.Thread(target=_beat, args=(path, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()
        lock.release()
