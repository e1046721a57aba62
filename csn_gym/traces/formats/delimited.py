"""Delimited text, as spreadsheets and scripts write it.

The header is the row near the top that names the most roles, and is no row of the table. The delimiter is the
one under which it names the most, and then the one that gives the most even rows. Spaces are common inside
names, so they come last, and need more evidence.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from csn_gym.traces.formats.records import records
from csn_gym.traces.headerless import is_time_id_size
from csn_gym.traces.names import count_roles, plain
from csn_gym.traces.roles import choose_columns
from csn_gym.traces.sample import SAMPLE_ROWS, VALUE, mostly
from csn_gym.traces.table import NO_VALUE, Table

DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", "::": "::", " ": "spaces"}
SAMPLE_CHARACTERS = 100_000
HEADER_WITHIN = 30  # rows
TITLE_ROWS = 2  # that may look like the table's, above a header that names only one role
_MARKER = re.compile(r"#\s*(fields|columns|header|format)?:?|%|//", re.IGNORECASE)  # before a header's names


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class _Sample:
    """The first rows that are not blank, under one delimiter."""

    def __init__(self, text: str, delimiter: str, named: dict[str, str]) -> None:
        self.delimiter = delimiter
        self._named = named
        numbered = enumerate(map(_trimmed, records([text], delimiter, lenient=True)))
        filled = dict(islice((each for each in numbered if each[1]), SAMPLE_ROWS))
        self.numbers = list(filled)  # among all records
        self.rows = list(filled.values())
        # Of equally common widths the later rows' counts, as a title comes first.
        widths = Counter(len(cells) for cells in reversed(self.rows) if not cells[0].startswith("#"))
        self.width = max(widths, key=widths.__getitem__, default=0)
        self._table = [cells for cells in self.rows if len(cells) == self.width]
        self.evenness = len(self._table) / len(self.rows) if self.width > 1 else 0.0
        self._value_columns = mostly(self._table[len(self._table) // 4 :], VALUE.fullmatch)  # below any title
        merits = [self._as_header(at) for at in range(min(len(self.rows), HEADER_WITHIN))] or [(0,)]
        self.header_at = merits.index(max(merits))
        self.roles = max(merits)[0]

    def _is_like_the_table(self, cells: list[str]) -> bool:
        return len(cells) == self.width and all(VALUE.fullmatch(cells[i]) for i in self._value_columns)

    def _is_a_request(self, cells: list[str]) -> bool:
        """In a table of text alone, only its return tells a request from a title."""
        has_evidence = bool(self._value_columns) or self._table.count(cells) > 1
        return has_evidence and self._is_like_the_table(cells) and not cells[0].startswith("#")

    def _as_header(self, at: int) -> tuple[int, ...]:
        """How good a header a row is: by the roles that it names, and then by its cells that are text."""
        row = self.rows[at]
        roles = count_roles(row, self._named)
        if roles == 1:  # A single name may well be that of an item.
            others = [cells for cells in self._table if cells != row]
            recurring = [cell for cell, *column in zip(row, *others, strict=False) if column.count(cell) > 1]
            above = [cells for cells in self.rows[:at] if self._is_a_request(cells)]
            roles = int(len(above) <= TITLE_ROWS and not count_roles(recurring, self._named))
        is_data = self._value_columns and self._is_like_the_table(row)
        return 0 if is_data else roles, sum(not VALUE.fullmatch(cell) for cell in row)

    def merit(self) -> tuple[bool, bool, bool, int, float]:
        """The first entry says whether the delimiter is plausible."""
        splits = self.evenness > 0.5 and (not self.roles or len(self.rows[self.header_at]) > 1)
        if self.delimiter != " ":
            return splits or self.roles > 1, self.roles > 0, True, self.roles, round(self.evenness, 1)
        named = self._named
        is_told = len(named) > 1 or (named.get("item", "").isdecimal() and named["item"] != "1")
        is_told |= "item" in named and len(self._value_columns) == self.width
        is_plausible = splits and (self.roles > 1 or is_told or is_time_id_size(self._table, spaced=True))
        return is_plausible, is_plausible and self.roles > 1, False, self.roles, 0.0

    def start(self) -> tuple[int, bool]:
        """The row at which the table starts, below any title, and whether that is a header."""
        if self.roles and (len(self.rows[self.header_at]) > 1 or self.width == 1):
            return self.header_at, True
        at = next(i for i, cells in enumerate(self.rows) if len(cells) >= self.width and cells[0][:1] != "#")
        has_digits = [any(map(str.isdigit, "".join(cells))) for cells in self.rows[at:]]
        return at, not has_digits[0] and all(has_digits[1:])


def _best_sample(text: str, named: dict[str, str]) -> _Sample:
    """Under the best delimiter. Without a plausible one, the text has one column."""
    samples = {delimiter: _Sample(text, delimiter, named) for delimiter in DELIMITERS}
    best = max(samples.values(), key=_Sample.merit)
    if best.merit()[0]:
        return best
    is_settled = "item" in named or any(plain(cells, "item") for cells in best.rows[:HEADER_WITHIN])
    if not is_settled and samples[" "].evenness > 0.8:
        raise ValueError(
            "each whole line may be one item, or several columns: set trace_columns to item=1 for whole "
            "lines, or to numbers such as time=1,item=3"
        )
    return samples[","] if best.delimiter in " |" else best  # A bar is half of many signs in Shift JIS.


def _data_rows(rows: Iterable[list[str]], heading: str, table: Table) -> Iterator[list[str]]:
    item = table.columns.index["item"]
    width = len(table.columns.names)
    for row in rows:
        if len(row) != width:
            row = _trimmed(row)
            if len(row) > width:
                table.dropped["too many fields"] += 1
                continue
            if 0 < len(row) < width and heading and table.delimiter == " ":  # Any of its cells may be empty.
                table.dropped["too few fields"] += 1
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
    first, has_header = sample.start()
    header = sample.rows[first] if has_header else []
    data = sample.rows[first + has_header :]
    rows: Iterator[list[str]] = records(chain([start], rest), delimiter)
    rows = islice(rows, sample.numbers[first] + has_header, None)
    if header and _MARKER.fullmatch(header[0]) and len(header) > sample.width:
        header = header[1:]  # The mark is no column, and other lines with such a mark are no requests.
        data = list(_uncommented(data))
        rows = _uncommented(rows)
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
    table.add_rows(_data_rows(rows, header[item] if item < len(header) else "", table))
    table.check_few_dropped("too many fields", f"quote the values that hold {DELIMITERS[delimiter]}")
    table.check_few_dropped("too few fields", 'write an empty cell as ""')
    return table
