"""Collect a log's rows a chunk at a time, in a few bytes each, and turn them into a `Log`."""

import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from csn_gym._util.aliases import Array
from csn_gym.traces import cells
from csn_gym.traces.log import NOBODY, Log
from csn_gym.traces.roles import REMEDY, Columns
from csn_gym.traces.time_columns import TIME_PARTS

MOST_ROWS = 40_000_000
CHUNK_ROWS = 100_000
CHUNK_CHARACTERS = 8_000_000
LONGEST_VALUE = 100  # characters of a time or a size
MOST_UNREADABLE = 0.2  # beyond this share, the fault is in how the file is read, not in a few rows
NEARLY_ALL = 0.95  # So many different items mean a wrong column,
FEW_ROWS = 20  # in at least so many rows.
LATEST_TIME_OF_DAY = 240_000  # as a number of seconds, or written as HHMMSS
NO_VALUE = ("", "NULL", "null", "\\N", "N/A", "n/a", "#N/A", "NaN", "nan")
MISSING = (*NO_VALUE, "NA", "<NA>", "-", "None", "(null)", "undefined")  # The further ones could be names.


def check_length(n_rows: float, estimated: bool = False) -> None:
    """An estimate gets the benefit of the doubt; the true count is checked on the way."""
    if n_rows > MOST_ROWS * (1.25 if estimated else 1):
        count = f"about {n_rows:,.0f}" if estimated else "too many"
        raise ValueError(f"it has {count} rows, past the limit of {MOST_ROWS:,}: keep a part of it")


def _distinct(values: Any) -> tuple[Array, list[str]]:
    """Each different value is made text, and later parsed, once."""
    codes, found = pd.factorize(values if isinstance(values, np.ndarray) else np.array(values, object))
    return codes.astype(np.int32), list(map(str.strip, map(str, found.tolist())))


def _hashes(codes: Array, names: list[str]) -> Array:
    """64 bits in place of each name, the same for names that differ only in their Unicode form."""
    if not all(map(str.isascii, names)):  # JSON can also hold half a character, which has no UTF-8.
        composed = (unicodedata.normalize("NFC", name).replace("\u00a0", " ") for name in names)
        names = [name.encode(errors="backslashreplace").decode() for name in composed]
    return np.asarray(pd.util.hash_array(np.array(names, object), categorize=False))[codes]


class _Written:
    """Times or sizes. How they are written is known only at the end, so their text is kept compressed."""

    def __init__(self) -> None:
        self._chunks: list[tuple[Array, bytes]] = []

    def add(self, codes: Array, texts: list[str]) -> None:
        joined = "\0".join(texts)
        if joined.count("\0") >= len(texts) or max(map(len, texts)) > LONGEST_VALUE:
            joined = "\0".join(text[:LONGEST_VALUE].replace("\0", " ") for text in texts)
        self._chunks.append((codes, zlib.compress(joined.encode(errors="replace"), 1)))

    def texts(self) -> Iterator[pd.Series]:
        for _, data in self._chunks:
            yield pd.Series(zlib.decompress(data).decode().split("\0"), dtype=object)

    def read(self, role: str, parse: Callable[[pd.Series], Array], blanks: Sequence[str] = ()) -> Array:
        """A number per row, or NaN. Raise if too many rows are neither a number nor one of `blanks`."""
        values = []
        n_unreadable = 0
        example = ""
        for (codes, _), texts in zip(self._chunks, self.texts(), strict=True):
            numbers = parse(texts)
            unreadable = (~np.isfinite(numbers) & ~texts.isin(blanks).to_numpy())[codes]
            if unreadable.any():
                n_unreadable += int(unreadable.sum())
                example = example or texts[codes[unreadable.argmax()]]
            values.append(numbers[codes])
        self._chunks.clear()
        if (share := n_unreadable / sum(map(len, values))) > MOST_UNREADABLE:
            raise ValueError(
                f"{share:.0%} of its {role}s cannot be read, such as {example!r}: correct "
                f"them, or choose another column with trace_columns ({role}= for none)"
            )
        return np.concatenate(values)


def _runs_on(days: Array, times: Array) -> bool:
    """Whether the times count on from day to day. The days may then be those of a week or a month."""
    if times.max() <= LATEST_TIME_OF_DAY:
        return False
    steps = np.diff(days[np.argsort(times, kind="stable")].astype(float))
    return bool((steps < 0).mean() < 0.1 and days.max() < 1e7)


class Table:
    """What every format's reader fills."""

    def __init__(self, form: str, columns: Columns, delimiter: str = ",") -> None:
        self.form = form
        self.columns = columns
        self.delimiter = delimiter
        self.dropped = Counter[str]()
        self.n_rows = 0
        self._names: dict[str, list[Array]] = {"item": [], "user": []}
        written = [role for role in (*TIME_PARTS, "size") if role in columns.index and role != "clock"]
        self._written = {role: _Written() for role in written}

    def add(self, chunk: Mapping[str, Any]) -> None:
        """Take equally long columns by role. Rows without an item are dropped."""
        codes, names = _distinct(chunk["item"])
        kept = np.array([name not in NO_VALUE for name in names], bool)[codes]
        self.dropped["no item"] += len(kept) - int(kept.sum())
        self.n_rows += int(kept.sum())
        check_length(self.n_rows)
        self._names["item"].append(_hashes(codes[kept], names))
        if "user" in chunk:
            self._names["user"].append(_hashes(*_distinct(chunk["user"]))[kept])
        if "clock" in chunk:  # Its zone may shift a time into the next day, so the two are read together.
            moments = zip(chunk["date"], chunk["clock"], strict=True)
            chunk = {**chunk, "date": [f"{date.strip()} {clock.strip()}" for date, clock in moments]}
        for role, written in self._written.items():
            codes, texts = _distinct(chunk[role])
            written.add(codes[kept], texts)

    def add_rows(self, rows: Iterable[Sequence[str]]) -> "Table":
        """Take rows of text, which are as wide as the columns."""
        index = self.columns.index
        pick = itemgetter(*index.values(), index["item"])  # With the last, even one column gives a tuple.
        chunk = []
        characters = 0
        for row in rows:
            chunk.append(pick(row))
            characters += sum(map(len, chunk[-1]))
            if len(chunk) == CHUNK_ROWS or characters > CHUNK_CHARACTERS:
                self._add_picked(chunk)
                chunk = []
                characters = 0
        if chunk:
            self._add_picked(chunk)
        return self

    def _add_picked(self, rows: list[tuple[str, ...]]) -> None:
        self.add(dict(zip(self.columns.index, zip(*rows, strict=True), strict=False)))

    def check_few_dropped(self, reason: str, advice: str) -> None:
        if self.dropped[reason] > max(MOST_UNREADABLE * self.n_rows, 1):
            raise ValueError(
                f"only {self.n_rows:,} rows can be read, and {self.dropped[reason]:,} cannot "
                f"({reason}): {advice}"
            )

    def _numbered(self, role: str, order: Any, na_as_name: bool) -> Array:
        """In the order of their first rows. A missing one is NOBODY."""
        hashes = np.concatenate(self._names[role])
        self._names[role].clear()
        numbers, found = pd.factorize(hashes[order], size_hint=1024)
        is_named = na_as_name | ~np.isin(found, _hashes(np.arange(len(MISSING)), list(MISSING)))
        return np.where(is_named, is_named.cumsum() - 1, NOBODY).astype(np.int32)[numbers]

    def _time_order(self, day_first: bool | None) -> Array:
        """The rows with a readable time, sorted. Rows of one time keep the file's order."""
        parts = {}
        for part, written in self._written.items():
            if part == "month":
                parts[part] = written.read("time", cells.read_months)
            elif part != "size":
                reader = cells.time_reader(written.texts, self.delimiter, day_first)
                parts[part] = written.read("time", reader)
        readable = np.logical_and.reduce([np.isfinite(values) for values in parts.values()])
        self.dropped["unreadable time"] = int((~readable).sum())
        keys = list(parts.values())
        if len(keys) == 2 and "time" in parts and _runs_on(keys[0][readable], keys[1][readable]):
            keys = keys[1:]
        order = np.lexsort(keys[::-1]).astype(np.int32)
        return order[readable[order]]

    def _sizes(self, order: Any) -> Array:
        written = self._written["size"]
        values = written.read("size", cells.number_reader(written.texts, self.delimiter), MISSING)
        return np.nan_to_num(values[order].astype(float, copy=False), copy=False, posinf=0)

    def to_log(self, day_first: bool | None, na_as_name: bool) -> Log:
        """Sort by time, and number the items and users. It empties the table."""
        columns = self.columns
        timed = bool(set(TIME_PARTS) & set(columns.index))
        empty = ValueError(f"its item column is empty ({columns.describe()}): {REMEDY}")
        if self.n_rows == 0:
            raise empty
        order = self._time_order(day_first) if timed else np.arange(self.n_rows, dtype=np.int32)
        items = self._numbered("item", order, na_as_name)
        has_item = items != NOBODY
        self.dropped["no item"] += len(items) - int(has_item.sum())
        order = order[has_item]
        items = items[has_item]
        if not len(items):
            raise empty
        if columns.guessed_item and len(items) >= FEW_ROWS and items.max() + 1 > NEARLY_ALL * len(items):
            problem = f"nearly every row has another item in {columns.names[columns.index['item']]}"
            raise ValueError(f"{problem}, so that is no item, or the format is unknown: {REMEDY}")
        users = self._numbered("user", order, na_as_name) if "user" in columns.index else None
        if users is not None and users.max() == NOBODY:
            users = None
        sizes = self._sizes(order) if "size" in columns.index else None
        notes = {"format": self.form, "columns": columns.describe()}
        notes["order"] = "by time" if timed else "as in the file"
        return Log(items, users, sizes, notes, dict(+self.dropped), columns.doubts)
