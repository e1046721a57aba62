"""Read a file as people save it: compressed or not, in any common encoding, a piece at a time."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

PIECE = 1 << 20
LONGEST_LINE = 1_000_000  # characters
# One code page stands for all. A wrong one garbles names, but keeps equal ones equal and others apart.
_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # These write a line's end with a NUL byte.


@contextmanager
def _unpacked(path: Path) -> Iterator[tuple[IO[bytes], Any]]:
    """The file, and its content. The file is opened without its name, so that only its content counts."""
    from xopen import xopen

    with open(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb") as file:
        try:
            with xopen(file, "rb", threads=0) as content:
                yield file, content
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # Each decompressor has errors of its own.
            raise ValueError(f"it is a damaged compressed file ({error})") from None


def pieces(path: Path, size: int = PIECE) -> Iterator[bytes]:
    """The file's content, unpacked. Every piece but the last has this size."""
    with _unpacked(path) as (_, content):
        while piece := content.read(size):
            yield piece


class Head(NamedTuple):
    """The start of a file's content, and how long all of it is likely to be."""

    data: bytes
    total_bytes: float

    @classmethod
    def of(cls, path: Path) -> "Head":
        with _unpacked(path) as (file, content):
            data = content.read(PIECE)
            count = len(data)
            while count < 64 * PIECE and file.tell() < 4 * PIECE and (more := content.read(PIECE)):
                count += len(more)
            return cls(data, count * path.stat().st_size / max(file.tell(), 1))


def encoding_of(data: bytes) -> str:
    """That of a text which begins with `data`."""
    from charset_normalizer import from_bytes

    candidates = _WIDE if b"\0" in data.rstrip(b"\0") else _NARROW
    found = from_bytes(data, cp_isolation=candidates, threshold=1.0, preemptive_behaviour=False).best()
    return found.encoding.replace("_", "-") if found else "utf-8"


def whole_lines(path: Path, encoding: str) -> Iterator[str]:
    """The text in runs of whole lines, with plain newlines and without a byte-order mark."""
    with _unpacked(path) as (_, content):
        try:
            text = io.TextIOWrapper(content, encoding, errors="backslashreplace")
        except LookupError:
            raise ValueError(f"there is no encoding called {encoding!r}") from None
        while run := text.read(PIECE // 2):
            rest = text.readline(LONGEST_LINE)
            if len(run.rpartition("\n")[2] + rest) > LONGEST_LINE:
                raise ValueError(f"it has a line past the limit of {LONGEST_LINE:,} characters")
            run = (run + rest).replace("\ufeff", "").rstrip("\x1a\0")
            if "\0" in run:
                raise ValueError(
                    "it is binary, as an archive or a database is: unpack it, or save it as text"
                )
            yield run
