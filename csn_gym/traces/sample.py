"""What the values in the first rows of a log look like."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

SAMPLE_ROWS = 300  # from which the columns are worked out
Rows = Sequence[Sequence[str]]

_DAY = r"\d{1,4}[/.-]\w{1,3}[/.-]\d{2,4}(?![.\d])"
_EPOCH = r"^1\d{9}(\d{3}){0,3}([.,]\d+)?$|^[6-9]\d{8}$"
DATE = re.compile(rf"{_DAY}|\d:\d\d|{_EPOCH}")  # a date, a time of day, or both
WITH_DATE = re.compile(rf"{_DAY}|{_EPOCH}|[A-Za-z]{{3}}.*\b\d{{4}}\b|^(19|20)\d{{6}}T?\d{{4,}}")
CLOCK = re.compile(r"\d\d?:\d\d")
NUMBER = re.compile(r"\d+(\.\d+)?")
VALUE = re.compile(r"\s*\d[\d\s.,:/+TZ-]*")  # a number or a date
IP_ADDRESS = re.compile(r"\d+(\.\d+){3}")


def mostly(data: Rows, test: Callable[[str], Any]) -> list[int]:
    """The columns in which more than nine cells in ten pass a test."""
    found = []
    for i, cells in enumerate(zip(*data, strict=True)):
        passed = sum(bool(test(cell[:100])) for cell in cells)
        if passed > 0.9 * len(cells):
            found.append(i)
    return found


def n_distinct(data: Rows, column: int) -> int:
    return len({row[column] for row in data})


def rises(data: Rows, column: int) -> bool:
    """Whether a column holds numbers, nine in ten of which are no less than the one before."""
    if column not in mostly(data, NUMBER.fullmatch):
        return False
    numbers = [float(row[column]) for row in data if NUMBER.fullmatch(row[column])]
    return sum(a <= b for a, b in pairwise(numbers)) >= 0.9 * (len(numbers) - 1)


def changes_with(data: Rows, key: int, column: int) -> tuple[int, int]:
    """Of the rows that repeat an earlier `key`: how many differ from it in `column`, and their number."""
    first: dict[str, str] = {}
    changed = sum(first.setdefault(row[key], row[column]) != row[column] for row in data)
    return changed, len(data) - len(first)
