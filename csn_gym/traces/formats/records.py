"""Split delimited text into records, with quoting as in RFC 4180."""

import csv
from collections.abc import Iterable, Iterator
from itertools import islice, tee

from csn_gym._util.text import LONGEST_LINE
from csn_gym.traces.sample import VALUE


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Each record, and the number of its last line. One that cannot be read has no cells."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    while True:
        usual_limit = csv.field_size_limit(LONGEST_LINE)  # It holds for the whole process.
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            cells = []
        finally:
            csv.field_size_limit(usual_limit)
        yield reader.line_num, cells


def _is_one_record(lines: list[str], delimiter: str) -> bool:
    """Whether a quotation over these lines ends with its cell, and has swallowed no rows like its first."""
    first, *later = ([bool(VALUE.fullmatch(cell)) for cell in line.split(delimiter)] for line in lines)
    _, cells = next(_split(lines, delimiter, strict=True))
    are_rows = len(first) >= len(cells) and later.count(first) > len(later) / 2
    return bool(cells) and not are_rows


def _alone(line: str, delimiter: str) -> list[str]:
    """The cells of a line, in which a mark that it does not close is text."""
    _, cells = next(_split([line], delimiter))
    return line.split(delimiter) if "\n" in "".join(cells) else cells


def records(runs: Iterable[str], delimiter: str, lenient: bool = False) -> Iterator[list[str]]:
    """The cells of each record, from runs of whole lines. A quoted cell may span lines.

    A mark that opens a cell and is not closed is text in files with tabs or bars, which are often
    written without any quoting. With commas or semicolons it is an error, unless `lenient`.
    """
    if delimiter == "::":
        runs = (run.replace("::", "\x1f") for run in runs)
        delimiter = "\x1f"
    lines, again = tee(line + "\n" for run in runs if run for line in run.removesuffix("\n").split("\n"))
    done = 0
    for last, cells in _split(lines, delimiter):
        own = list(islice(again, last - done))
        if len(own) == 1 or _is_one_record(own, delimiter):
            yield cells
        elif lenient or delimiter not in ",;":
            yield from (_alone(line, delimiter) for line in own)
        else:
            raise ValueError(f"a quotation mark in line {done + 1} is never closed")
        done = last
