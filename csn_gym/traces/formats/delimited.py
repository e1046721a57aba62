"""Delimited text, as spreadsheets and scripts write it.

The header is the row near the top that names the most roles, and is unlike the rows of the table. The
delimiter is the one under which it names the most, and then the one that gives the most even rows. Spaces are
common inside names, so they come last, and need more evidence.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from csn_gym.traces.formats.records import Records
from csn_gym.traces.headerless import is_time_id_size
from csn_gym.traces.names import count_roles, plain
from csn_gym.traces.roles import choose_columns
from csn_gym.traces.sample import SAMPLE_ROWS, mostly
from csn_gym.traces.table import NO_VALUE, Table

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", "::": "::", " ": "spaces"}
SAMPLE_CHARACTERS = 100_000
HEADER_WITHIN = 30  # rows
TITLE_ROWS = 2  # the most rows above a header that may be as wide as the table
_MARKER = re.compile(r"#\s*(fields|columns|header|format)?:?|%|//", re.IGNORECASE)  # before a header's names
_VALUE = re.compile(r"\d[\d\s.,:/+TZ-]*")  # a number or a date


@dataclass(frozen=True)
class _Sample:
    """The first rows that are not blank, under one delimiter, trimmed of empty cells at the end."""

    delimiter: str
    rows: list[list[str]]
    numbers: list[int]  # of those rows among all records

    @classmethod
    def of(cls, text: str, delimiter: str) -> "_Sample":
        sample = cls(delimiter, [], [])
        for number, row in enumerate(Records([text], delimiter, lenient=True)):
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                sample.rows.append(cells)
                sample.numbers.append(number)
            if len(sample.rows) == SAMPLE_ROWS:
                break
        return sample

    @property
    def width(self) -> int:
        """Of most rows that are no comments. Of equals, the later rows', as a title comes first."""
        widths = [len(cells) for cells in reversed(self.rows) if not cells[0].startswith("#")]
        return Counter(widths).most_common(1)[0][0] if widths else 0

    @property
    def evenness(self) -> float:
        """The share of the rows that split into as many columns as most do, if those are several."""
        width = self.width
        return sum(len(cells) == width for cells in self.rows) / len(self.rows) if width > 1 else 0.0

    def _is_data(self, at: int, named: dict[str, str]) -> bool:
        """Whether a row stands below several of the table's, or a number or a repeated name betrays it."""
        row = self.rows[at]
        width = self.width
        if sum(len(cells) == width and cells[0][:1] != "#" for cells in self.rows[:at]) > TITLE_ROWS:
            return True
        table = [cells for cells in self.rows if len(cells) == width and cells != row]
        has_value = bool(set(mostly([row], _VALUE.fullmatch)) & set(mostly(table, _VALUE.fullmatch)))
        repeated = [cell for cell, *column in zip(row, *table, strict=False) if column.count(cell) > 1]
        return (has_value or count_roles(repeated, named) > 0) and count_roles(row, named) < 2

    def header(self, named: dict[str, str]) -> tuple[int | None, int]:
        """The row that names the most roles and is no data, and how many it names."""
        merits = {}
        for at, cells in enumerate(self.rows[:HEADER_WITHIN]):
            roles = count_roles(cells, named)
            if roles and not self._is_data(at, named):
                merits[at] = roles, len(cells)
        best = max(merits, key=merits.__getitem__, default=None)
        return best, 0 if best is None else merits[best][0]

    def merit(self, named: dict[str, str]) -> tuple[bool, bool, int, float]:
        """Whether the delimiter is plausible, whether it is no space, the roles named, and the evenness."""
        at, roles = self.header(named)
        splits = self.evenness > 0.5 and (at is None or len(self.rows[at]) > 1)
        if self.delimiter != " ":
            return splits or roles > 1, True, roles, round(self.evenness, 1)
        is_told = len(named) > 1 or (named.get("item", "").isdecimal() and named["item"] != "1")
        is_told |= "item" in named and splits and all(map(_VALUE.fullmatch, self.rows[-1]))
        width = self.width
        whole = [cells for cells in self.rows if len(cells) == width]
        return splits and (roles > 1 or is_told or is_time_id_size(whole, spaced=True)), False, roles, 0.0

    def start(self, named: dict[str, str]) -> tuple[int, bool]:
        """The row at which the table starts, below any title, and whether that is a header."""
        width = self.width
        at, _ = self.header(named)
        if at is not None and (len(self.rows[at]) > 1 or width == 1):
            return at, True
        at = next(i for i, cells in enumerate(self.rows) if len(cells) >= width and cells[0][:1] != "#")
        has_digits = [any(map(str.isdigit, "".join(cells))) for cells in self.rows[at:]]
        return at, not has_digits[0] and all(has_digits[1:])


def _best_sample(text: str, named: dict[str, str]) -> _Sample:
    """Under the best delimiter. Without a plausible one, the text has one column."""
    samples = {delimiter: _Sample.of(text, delimiter) for delimiter in DELIMITERS}
    best = max(samples.values(), key=lambda sample: sample.merit(named))
    is_settled = "item" in named or any(plain(cells, "item") for cells in best.rows[:HEADER_WITHIN])
    if not (best.merit(named)[0] or is_settled) and samples[" "].evenness > 0.8:
        raise ValueError(
            "each whole line may be one item, or several columns: set trace_columns to item=1 for whole "
            "lines, or to numbers such as time=1,item=3"
        )
    return best if best.merit(named)[0] or best.delimiter == ";" else samples[","]


def _data_rows(records: Iterable[list[str]], heading: str, table: Table) -> Iterator[list[str]]:
    item = table.columns.index["item"]
    width = len(table.columns.names)
    for row in records:
        if len(row) != width:
            if any(map(str.strip, row[width:])):
                table.dropped["too many fields"] += 1
                continue
            row += [""] * (width - len(row))
        name = row[item].strip()
        if name == heading and name not in NO_VALUE:
            table.dropped["header repeated"] += 1
        elif name or any(map(str.strip, row)):
            yield row


def _uncommented(rows: Iterable[list[str]]) -> Iterator[list[str]]:
    return (row for row in rows if not (row and row[0].startswith("#")))


def read(start: str, rest: Iterable[str], named: dict[str, str]) -> Table:
    """`start` is the text's beginning, from which its layout is worked out."""
    sample = _best_sample(start, named)
    delimiter = sample.delimiter
    if not sample.width:
        raise ValueError("it is empty, but for comments" if sample.rows else "it is empty")
    first, has_header = sample.start(named)
    header = sample.rows[first] if has_header else []
    data = sample.rows[first + has_header :]
    is_marked = bool(header and _MARKER.fullmatch(header[0])) and len(header) > sample.width
    if is_marked:  # Its first cell is no column, and other lines with such a mark are no requests.
        header = header[1:]
        data = list(_uncommented(data))
    if not data:
        raise ValueError("it has a header but no requests")
    is_by_name = not named or not all(name.isdecimal() for name in named.values() if name)
    if has_header and sample.width > len(header) and is_by_name:
        raise ValueError(
            f"its header has {len(header)} columns but its rows have {sample.width}: quote values that "
            f"hold {DELIMITERS[delimiter]}, complete the header, or give the columns' numbers from 1 with "
            "trace_columns, such as item=2,time=4,user=1"
        )
    width = max(sample.width, len(header))
    whole = [row for row in data if len(row) == width] or [(row + [""] * width)[:width] for row in data]
    columns = choose_columns(header, whole, named, delimiter)

    form = f"{DELIMITERS[delimiter]}, {'a' if header else 'no'} header"
    table = Table(form + (f", after {first} lines of title" if first else ""), columns, delimiter)
    item = columns.index["item"]
    heading = header[item] if item < len(header) else ""
    records = islice(Records(chain([start], rest), delimiter), sample.numbers[first] + has_header, None)
    table.add_rows(_data_rows(_uncommented(records) if is_marked else records, heading, table))
    table.check_few_dropped("too many fields", f"quote the values that hold {DELIMITERS[delimiter]}")
    return table
