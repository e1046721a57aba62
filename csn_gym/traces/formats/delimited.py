"""Delimited text, as spreadsheets and scripts write it: find its delimiter and where its data begin."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from csn_gym.traces.formats.records import Records
from csn_gym.traces.headerless import is_time_id_size
from csn_gym.traces.names import count_roles
from csn_gym.traces.roles import choose_columns
from csn_gym.traces.sample import SAMPLE_ROWS
from csn_gym.traces.table import NO_VALUE, Table

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", "::": "::", " ": "spaces"}
SAMPLE_CHARACTERS = 100_000
HEADER_WITHIN = 30  # rows
TITLE_ROWS = 2  # The most rows above a header that may be as wide as the table, and hold no numbers.
_NUMBER = re.compile(r"[\d.,]+")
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

    def _is_data(self, at: int, named: dict[str, str]) -> bool:
        """Whether a row whose words could name columns is only one of the table's rows."""
        row = self.rows[at]
        width = self.width
        table = [cells for cells in self.rows if len(cells) == width and cells != row]
        above = [cells for cells in self.rows[:at] if len(cells) == width and not cells[0].startswith("#")]
        if len(row) > width and self.delimiter == " " and above:
            return True
        has_numbers = False
        for cell, *column in zip(row, *table, strict=False):
            is_numeric = sum(bool(_VALUE.fullmatch(other)) for other in column) > len(column) / 2
            has_numbers |= is_numeric
            if is_numeric and _VALUE.fullmatch(cell) and (above or count_roles(row, named) < 2):
                return True
            is_repeated = column.count(cell) > 1 and width > 1
            if is_repeated and count_roles([cell], named) and count_roles(row, named) < 2:
                return True
        return len(above) > TITLE_ROWS and not (has_numbers and len(row) >= width)

    def header(self, named: dict[str, str]) -> tuple[int | None, int]:
        """The row that names the most roles and is no data, and how many it names."""
        merits = {}
        for at, cells in enumerate(self.rows[:HEADER_WITHIN]):
            roles = count_roles(cells, named)
            if roles and not self._is_data(at, named):
                merits[at] = roles, len(cells)
        best = max(merits, key=merits.__getitem__, default=None)
        return best, 0 if best is None else merits[best][0]

    def merit(self, named: dict[str, str]) -> tuple[bool, int, float]:
        """Whether the delimiter is plausible, the roles that its header names, and how even its rows are."""
        width = self.width
        whole = [cells for cells in self.rows if len(cells) == width]
        share = len(whole) / max(len(self.rows), 1)
        at, roles = self.header(named)
        splits = width > 1 and share > 0.5 and (at is None or len(self.rows[at]) > 1)
        if splits and self.delimiter == " ":  # Spaces are common inside names, so they need more evidence.
            all_numbers = all(map(_NUMBER.fullmatch, self.rows[-1]))
            told = len(named) > 1 or (named.get("item", "").isdecimal() and named["item"] != "1")
            splits = roles > 1 or all_numbers or told or is_time_id_size(whole, spaced=True)
        is_title = self.delimiter == " " and at is not None and len(self.rows[at]) not in (width, width + 1)
        if is_title:
            return splits, 0, round(share, 1) * splits
        return splits or roles > 1, roles, round(share, 1) * splits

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
    samples = {delimiter: _Sample.of(text, delimiter) for delimiter in DELIMITERS}
    merits = {delimiter: sample.merit(named) for delimiter, sample in samples.items()}
    best = max(merits, key=merits.__getitem__)
    if not merits[best][0]:  # It has one column.
        best = "," if merits[","][1] >= merits[";"][1] else ";"
    return samples[best]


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


def _may_be_columns(rows: list[list[str]]) -> bool:
    """Whether every line of a single column has the same number of words, and more than one."""
    counts = {len(row[0].split()) for row in rows}
    return len(counts) == 1 and min(counts) > 1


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
    if width == 1 and "item" not in named and not header and _may_be_columns(whole):
        raise ValueError(
            "each whole line may be one item, or several columns: set trace_columns, as to item=1"
        )

    form = f"{DELIMITERS[delimiter]}, {'a' if header else 'no'} header"
    table = Table(form + (f", after {first} lines of title" if first else ""), columns, delimiter)
    item = columns.index["item"]
    heading = header[item] if item < len(header) else ""
    records = islice(Records(chain([start], rest), delimiter), sample.numbers[first] + has_header, None)
    table.add_rows(_data_rows(_uncommented(records) if is_marked else records, heading, table))
    table.check_few_dropped("too many fields", f"quote the values that hold {DELIMITERS[delimiter]}")
    return table
