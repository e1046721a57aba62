"""Split delimited text into records, with quoting as in RFC 4180.

The `csv` module is not used. Its limit on a field's length can only be raised for the whole process,
and after a quotation mark that is never closed it cannot go back.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator

from csn_gym._util.text import LONGEST_LINE

ENOUGH_ROWS = 20  # inside one quotation, to be sure that it has swallowed them
_NUMERIC = re.compile(r"[\d\s.,:/+TZ-]+")


class Records:
    """The cells of each record. A quoted cell may span lines.

    A mark that opens a cell and is not closed is text in files with tabs or bars, which are often
    written without any quoting. With commas or semicolons it is an error, unless `lenient`.
    """

    def __init__(self, runs: Iterable[str], delimiter: str, lenient: bool = False) -> None:
        if delimiter == "::":
            runs = (run.replace("::", "\x1f") for run in runs)
            delimiter = "\x1f"
        self._lines = (line for run in runs if run for line in run.removesuffix("\n").split("\n"))
        self._ahead: deque[str] = deque()  # lines that have been looked at
        self._delimiter = delimiter
        self._may_be_unquoted = lenient or delimiter not in ",;"
        mark = re.escape(delimiter)
        self._cell = re.compile(rf' *+(?:(")((?:[^"]++|"")*+)")?([^{mark}]*+){mark}')

    def __iter__(self) -> Iterator[list[str]]:
        number = 0
        while (line := self._ahead.popleft() if self._ahead else next(self._lines, None)) is not None:
            number += 1
            if '"' not in line:
                yield self._plain(line)
                continue
            cells = self._quoted(line)
            if cells is None:
                cells = self._over_lines(line)
                number += sum(cell.count("\n") for cell in cells or ())
            if cells is None and not self._may_be_unquoted:
                raise ValueError(f"a quotation mark in line {number} is never closed")
            yield cells or [_unquoted(cell) for cell in self._plain(line)]

    def _plain(self, line: str) -> list[str]:
        if self._delimiter == " ":
            return [cell for cell in line.split(" ") if cell]
        return line.split(self._delimiter)

    def _quoted(self, text: str) -> list[str] | None:
        """None if a quotation is open, or if a mark that ends no cell has closed one over several."""
        cells = []
        for mark, inside, rest in self._cell.findall(text + self._delimiter):
            if rest.startswith('"'):
                return None
            spans_cells = "\n" in inside or (self._may_be_unquoted and self._delimiter in inside)
            if mark and rest.strip() and spans_cells:
                return None
            cells.append(inside.replace('""', '"') + rest)
        return cells

    def _shape(self, line: str) -> list[bool]:
        return [bool(_NUMERIC.fullmatch(cell)) for cell in self._plain(line)]

    def _over_lines(self, first: str) -> list[str] | None:
        """The record that a later line closes. None if there is none, or the lines between are rows."""
        shape = self._shape(first)
        lines = [first]
        length = len(first)
        n_rows = 0  # lines of the first one's shape
        cells = None
        while cells is None and n_rows < ENOUGH_ROWS and length <= LONGEST_LINE:
            line = self._ahead.popleft() if self._ahead else next(self._lines, None)
            if line is None:
                break
            lines.append(line)
            length += len(line) + 1
            n_rows += len(shape) > 1 and self._shape(line) == shape
            if '"' in line.replace('""', ""):
                cells = self._quoted("\n".join(lines))
                if line.count('"') % 2 and cells is None:
                    break
        n_later = sum(bool(line.strip()) for line in lines[1:])
        swallowed = n_rows > n_later / 2 and (any(shape) or n_rows > 2)
        if cells is None or swallowed:
            self._ahead.extendleft(reversed(lines[1:]))
            return None
        return cells


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"') if is_quoted else cell
