"""Read a file as people save it: compressed or not, in any common encoding, a piece at a time."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from csn_gym._util.extras import require

T = TypeVar("T")
PIECE = 1 << 20
LONGEST_LINE = 1_000_000  # characters
_BINARY = "it holds NUL bytes, so it is binary, and in no format that csn-gym knows"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_COMPRESSIONS |= {b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an old Excel spreadsheet",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x04\x22\x4d\x18": "an LZ4 file",
    b"\x1f\x9d": "a Unix compress (.Z) file",
    b"SQLite format 3": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"ARROW1": "an Arrow (Feather) file",
    b"Obj\x01": "an Avro file",
    b"PAR1": "a Parquet file",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"\xd4\xc3\xb2\xa1": "a packet capture",
    b"\x0a\x0d\x0d\x0a": "a packet capture",
} | {magic: f"a {name} file inside another compressed file" for magic, name in _COMPRESSIONS.items()}


class _Zstd(io.RawIOBase):
    """Unlike the library's own reader, it notices a file that is cut short."""

    def __init__(self, file: IO[bytes]) -> None:
        require("logs", "a .zst file", "zstandard")
        import zstandard

        self._file = file
        self._library = zstandard
        self._rest = b""
        self._ready = memoryview(b"")
        self._frame: Any = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            data = self._rest or self._file.read(1024)  # It may grow 30,000-fold.
            self._rest = b""
            if not data:
                if self._frame:
                    raise EOFError("it ends too early")
                return 0
            self._frame = self._frame or self._library.ZstdDecompressor(max_window_size=2**31).decompressobj()
            try:
                self._ready = memoryview(self._frame.decompress(data))
            except self._library.ZstdError as error:
                raise EOFError(error) from None
            if self._frame.eof:
                self._rest = self._frame.unused_data
                self._frame = None
        count = min(len(buffer), len(self._ready))
        buffer[:count] = self._ready[:count]
        self._ready = self._ready[count:]
        return count


@contextmanager
def _unpacked(file: io.BufferedReader) -> Iterator[Any]:
    kind = next((name for magic, name in _COMPRESSIONS.items() if file.peek(8).startswith(magic)), None)
    if kind is None:
        yield file
        return
    openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    try:
        yield openers[kind](file) if kind in openers else io.BufferedReader(_Zstd(file))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"it is a damaged {kind} file ({error})") from None


def pieces(path: Path, size: int = PIECE) -> Iterator[bytes]:
    """The file's content, unpacked. Every piece but the last has this size."""
    with path.open("rb") as file, _unpacked(file) as stream:
        while piece := stream.read(size):
            yield piece


class Head(NamedTuple):
    """The start of a file's content, and how long all of it is likely to be."""

    data: bytes
    total_bytes: float

    @classmethod
    def of(cls, path: Path) -> "Head":
        with path.open("rb") as file, _unpacked(file) as stream:
            data = stream.read(PIECE)
            count = len(data)
            packed = stream is not file
            while packed and count < 64 * PIECE and file.tell() < 4 * PIECE and (more := stream.read(PIECE)):
                count += len(more)
            return cls(data, count * path.stat().st_size / max(file.tell(), 1))


def has_byte_order_mark(data: bytes) -> bool:
    return data.startswith(tuple(mark for mark, _ in _MARKS))


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    even = data[0:400:2].count(0)
    odd = data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > 2 * min(even, odd):
        return ["utf-16-le" if odd > even else "utf-16-be"]
    # A wrong code page garbles names, but keeps equal names equal and different ones apart.
    return ["utf-8", "cp1252", "latin-1"]


def _whole_lines(path: Path, encoding: str) -> Iterator[str]:
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    rest = ""
    for piece in pieces(path):
        text = rest + decoder.decode(piece).replace("\ufeff", "")
        end = text.rfind("\n") + 1
        text, rest = text[:end], text[end:]
        if "\0" in text or (len(rest) > LONGEST_LINE and "\0" in rest):
            raise ValueError(_BINARY)
        if max(text.find("\n"), len(rest)) > LONGEST_LINE:
            raise ValueError(f"it has a line past the limit of {LONGEST_LINE:,} characters")
        yield text
    rest = (rest + decoder.decode(b"", final=True)).rstrip("\x1a\0")
    if "\0" in rest:
        raise ValueError(_BINARY)
    yield rest


def with_text(path: Path, encoding: str | None, read: Callable[[Iterator[str]], T]) -> tuple[T, str]:
    """Call `read` with the text in runs of whole lines. Return its result, and the encoding.

    The text has plain newlines and no byte-order mark. If a guessed encoding fails on the way,
    `read` is called again with the next.
    """
    start = next(pieces(path, 512), b"")
    kind = next((name for magic, name in _NOT_TEXT.items() if start.startswith(magic)), None)
    if kind or start[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"it is {kind or 'a tar archive'}: unpack it, or save it as text")
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding called {encoding!r}") from None
    for name in [encoding] if encoding else _likely_encodings(start):
        try:
            return read(_whole_lines(path, name)), name
        except UnicodeError:
            continue
    raise ValueError(f"it is not valid {name} text")


def read_text(path: Path, limit: int = 16 * PIECE) -> tuple[str, str]:
    """The whole text of a small file, and its encoding."""

    def join(runs: Iterator[str]) -> str:
        text = ""
        for run in runs:
            if len(text := text + run) > limit:
                raise ValueError(f"it is past the limit of {limit:,} characters")
        return text

    return with_text(path, None, join)
