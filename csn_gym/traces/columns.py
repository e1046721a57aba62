"""Work out a log's delimiter, where its data begin, and which column holds what."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

ROLES = ("item", "time", "user", "size")
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", "::": "::", " ": "spaces"}
REMEDY = "name them with trace_columns, by header or by number from 1: item=2,time=4,user=1"
SAMPLE_ROWS = 300

_THINGS = "item|file|movie|video|content|obj|object|asset|product|track|song|page|resource|doc|document"
_PEOPLE = "user|client|customer|viewer|subscriber|visitor"
# For each role, patterns of a column's name in lower-case letters alone. Earlier ones win.
_NAMES = {
    "item": (f"({_THINGS})(id|key|hash)?", f"({_THINGS})(name|title)|key|url|uri|path", "title|name|id"),
    "time": (
        "(unix|request|event|epoch|access)?(timestamp|datetime|ts|time)(s|ms|sec|seconds|utc|unix)?",
        "date|day|epoch|t|when|(created|requested)at",
    ),
    "user": (f"({_PEOPLE})(id|name)?|uid|ue|ueid", "(client|src|source)?ip|host|(device|session)(id)?"),
    "size": (f"({_THINGS})?(size(in)?(bytes|b|kb|mb|gb|bits)?|bytes)", "(content)?length"),
}
_DATE = re.compile(
    r"\d{1,4}[/.-]\w{1,3}[/.-]\d{2,4}(?![.\d])|\d:\d\d|^1\d{9}(\d{3})?([.,]\d+)?$|^[6-9]\d{8}$"
)
_USER = re.compile(rf"(u|{_PEOPLE})[ _-]?\d+|\d+(\.\d+){{3}}", re.IGNORECASE)
_NUMBER = re.compile(r"[\d.,]+")


@dataclass(frozen=True)
class Columns:
    """How to read a log."""

    delimiter: str
    first_row: int  # of the data, counted as `rows` yields them
    width: int
    header: list[str] | None
    index: dict[str, int]  # by role; "date" is there if the time is split over two columns

    def describe(self) -> str:
        """The columns used, and those left out."""
        names = [repr(name) for name in self.header or ()]
        names += [f"column {i + 1}" for i in range(len(names), self.width)]
        used = ", ".join(f"{role} = {names[i]}" for role, i in self.index.items())
        unused = ", ".join(name for i, name in enumerate(names) if i not in self.index.values())
        return f"{used}; not used: {unused}" if unused else used


def rows(text: str, delimiter: str) -> Any:
    """A `csv.reader` over the text."""
    if delimiter == "::":
        return csv.reader(io.StringIO(text.replace("::", "\x1f")), delimiter="\x1f")
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _sample(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The first rows that are not blank, with their numbers, trimmed of empty cells at the end."""
    head = text if len(text) < 10**5 else text[: text.rfind("\n", 0, 10**5) + 1]
    for number, row in enumerate(rows(head, delimiter)):
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _parse_spec(spec: str | None) -> dict[str, str]:
    pairs = [part.partition("=") for part in spec.split(",")] if spec else []
    if any(role.strip().lower() not in ROLES or not equals for role, equals, _ in pairs):
        raise ValueError(
            f"trace_columns must look like item=movie,time=4, with roles among {ROLES}; got {spec!r}"
        )
    return {role.strip().lower(): column.strip() for role, _, column in pairs}


def _matches(cells: list[str], role: str, named: dict[str, str]) -> list[int]:
    """The columns of a would-be header that best fit a role."""
    if role in named:
        return [i for i, cell in enumerate(cells) if cell and cell.casefold() == named[role].casefold()]
    names = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell.lower()) for cell in cells]
    for pattern in _NAMES[role]:
        if found := [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return found
    return []


def _roles_named(cells: list[str], named: dict[str, str]) -> int:
    by_name = [role for role in ROLES if not named.get(role, "").isdecimal()]
    return sum(bool(_matches(cells, role, named)) for role in by_name)


def _usual_width(sample: list[tuple[int, list[str]]]) -> tuple[int, float]:
    width, count = Counter(len(cells) for _, cells in sample).most_common(1)[0]
    return width, count / len(sample)


def _choose_delimiter(text: str, named: dict[str, str]) -> str:
    def merit(delimiter: str) -> tuple[bool, int, float]:
        sample = list(islice(_sample(text, delimiter), SAMPLE_ROWS)) or [(0, [])]
        width, share = _usual_width(sample)
        heading = max((cells for _, cells in sample[:30]), key=lambda cells: _roles_named(cells, named))
        roles = _roles_named(heading, named)
        splits = width > 1 and share > 0.5 and (len(heading) > 1 or not roles)
        if delimiter == " ":  # Spaces are common inside names, so they need more evidence.
            numeric = all(map(_NUMBER.fullmatch, sample[-1][1]))
            splits = splits and (roles > 1 or numeric or len(named) > 1)
        return splits or roles > 1, roles, round(share, 1) * splits

    best = max(DELIMITERS, key=merit)
    return best if merit(best)[0] else "," if merit(",")[1] >= merit(";")[1] else ";"


def _from_header(header: list[str], named: dict[str, str], first: list[str]) -> dict[str, int]:
    index: dict[str, int] = {}
    for role in sorted(ROLES, key=lambda role: role not in named):
        if role in named and (not named[role] or named[role].isdecimal()):
            continue
        found = [i for i in _matches(header, role, named) if i not in index.values()]
        if len(found) > 1:
            raise ValueError(f"the {role} may be any of the columns {[header[i] for i in found]}: {REMEDY}")
        if found:
            index[role] = found[0]
        elif role in named:
            raise ValueError(f"it has no column {named[role]!r}; its columns are {header}")
    dates = [i for i, name in enumerate(header) if name.lower() in ("date", "day")]
    clock = "".join(first[index["time"] :][:1]) if "time" in index else ""
    if dates and re.match(r"\d\d?:\d\d", clock):
        index["date"] = dates[0]
    return index


def _from_values(data: list[list[str]], delimiter: str) -> dict[str, int]:
    """The roles that the values of a log without a header leave no doubt about."""
    columns = list(zip(*data, strict=True))

    def mostly(test: Any) -> list[int]:
        return [i for i, cells in enumerate(columns) if sum(map(bool, map(test, cells))) > 0.9 * len(cells)]

    times, users = mostly(_DATE.search), mostly(_USER.fullmatch)
    ratings = mostly(re.compile(r"(10|\d)([.,][05])?").fullmatch)
    if len(columns) == 4 and 2 in ratings and (delimiter == "::" or times == [3]):
        return {"item": 1, "time": 3, "user": 0}  # MovieLens: user, item, rating, time
    index = {role: found[0] for role, found in (("time", times), ("user", users)) if len(found) == 1}
    rest = [i for i in range(len(columns)) if i not in index.values()]
    if len(columns) == 1:
        return {"item": 0}
    if delimiter == "::" and len(columns) == 3 and times == [2]:
        return {"item": 1, "time": 2, "user": 0}
    return {"item": rest[0], **index} if len(rest) == 1 else {}


def _find_header(sample: list[tuple[int, list[str]]], named: dict[str, str], width: int) -> tuple[int, bool]:
    """Where in the sample the table starts, below any title, and whether it starts with a header."""
    merits = [(_roles_named(cells, named), len(cells)) for _, cells in sample[:30]]
    roles, length = max(merits)
    if roles and (length > 1 or width == 1):
        return merits.index((roles, length)), True
    start = next(i for i, (_, cells) in enumerate(sample) if len(cells) >= width and cells[0][:1] != "#")
    digits = [any(map(str.isdigit, "".join(cells))) for _, cells in sample[start:]]
    return start, not digits[0] and all(digits[1:])


def find_columns(text: str, spec: str | None) -> Columns:
    """Raise ValueError, with the remedy, where the log leaves doubt."""
    named = _parse_spec(spec)
    delimiter = _choose_delimiter(text, named)
    sample = list(islice(_sample(text, delimiter), SAMPLE_ROWS))
    if all(cells[0][:1] == "#" for _, cells in sample):
        raise ValueError("it is empty")
    width, _ = _usual_width([row for row in sample if row[1][0][:1] != "#"])
    start, has_header = _find_header(sample, named, width)
    header, data = None, [cells for _, cells in sample[start + has_header :]]
    if not data:
        raise ValueError("it has a header but no requests")
    if has_header:
        header, width = sample[start][1], max(width, len(sample[start][1]))
        if width > len(header) and not named:
            raise ValueError(
                f"its header has {len(header)} columns but its rows have {width}: quote values that "
                f"hold {DELIMITERS[delimiter]}, or {REMEDY}"
            )
        index = _from_header(header, named, data[0]) if width > 1 else {"item": 0}
    elif missing := [name for name in named.values() if name and not name.isdecimal()]:
        raise ValueError(f"it has no column {missing[0]!r}; its first row is {data[0]}")
    else:
        index = {} if "item" in named else _from_values([row for row in data if len(row) == width], delimiter)
    for role, column in named.items():
        if not column:
            index.pop(role, None)
        elif column.isdecimal():
            if not 1 <= int(column) <= width:
                raise ValueError(f"trace_columns asks for column {column}, but it has columns 1 to {width}")
            index = {key: i for key, i in index.items() if key in named or i != int(column) - 1}
            index[role] = int(column) - 1
    if "item" not in index:
        raise ValueError(f"it is unclear which of the columns {header or data[0]} is the item: {REMEDY}")
    return Columns(delimiter, sample[start][0] + has_header, width, header, index)
