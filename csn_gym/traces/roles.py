"""Which column of a log holds what.

A role goes to the column that the user names, or else to the one column whose name says so. Two such columns
are refused, and so is a column that is left unread although it looks like the user or the time.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from csn_gym.traces import headerless, names
from csn_gym.traces.names import ROLES, letters
from csn_gym.traces.sample import DATE, IP_ADDRESS, Rows, changes_with, mostly, n_distinct
from csn_gym.traces.time_columns import TIME_PARTS, is_day_of_month, with_time_parts

REMEDY = "name them with trace_columns, by header or by number from 1: item=2,time=4,user=1"
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:[\d.]+)?( ?[APap][Mm])?")


@dataclass
class Columns:
    """The columns to read, by role. A time may be split into several `TIME_PARTS`."""

    names: list[str]  # for messages
    index: dict[str, int]
    guessed_item: bool = False  # from its place or a vague name, so the values must bear it out
    doubts: list[str] = field(default_factory=list)

    def unread(self) -> list[int]:
        return [i for i in range(len(self.names)) if i not in self.index.values()]

    def describe(self) -> str:
        """The columns used, and those left out."""
        used = ", ".join(f"{role} = {self.names[i]}" for role, i in self.index.items())
        unused = ", ".join(self.names[i] for i in self.unread())
        return f"{used}; not used: {unused[:300]}" if unused else used


def unclear(role: str, doubt: str) -> ValueError:
    """The one answer to a doubt about a role that the user has not named."""
    return ValueError(f"{doubt}: set trace_columns to {role}=its column, or to {role}= for none")


def parse_spec(spec: str | None) -> dict[str, str]:
    """`trace_columns` as a dict. An empty column switches a role off."""
    pairs = [part.partition("=") for part in spec.split(",")] if spec else []
    if any(role.strip().lower() not in ROLES or not equals for role, equals, _ in pairs):
        raise ValueError(
            f"trace_columns must look like item=movie,time=4, with roles among {ROLES}; got {spec!r}"
        )
    return {role.strip().lower(): column.strip() for role, _, column in pairs}


def _holds_times(column: int, data: Rows, index: dict[str, int]) -> bool:
    """Whether it holds dates that neither the item nor the user fixes."""
    changes = [changes_with(data, index[key], column) for key in ("item", "user") if key in index]
    is_fixed = any(repeats > 4 and not changed for changed, repeats in changes)
    return column in mostly(data, DATE.search) and not is_fixed


def _candidates(role: str, header: Sequence[str], data: Rows, index: dict[str, int]) -> list[int]:
    """The columns with a plain name of the role, or else those whose words suggest it. Values break ties."""
    plain = names.plain(header, role)
    by_words = [i for i, name in enumerate(header) if names.role_by_words(name) == role]
    if role == "time":
        dated = [i for i in plain if i in mostly(data, DATE.search)]
        return dated or plain or [i for i in by_words if _holds_times(i, data, index)]
    filled = [i for i in by_words if any(row[i] not in ("", "-") for row in data)]
    varied = [i for i in filled if n_distinct(data, i) > 1]
    repeated = [i for i in varied if role == "user" or n_distinct(data, i) < len(data)]
    return plain or repeated or filled


def _from_header(header: Sequence[str], named: dict[str, str], data: Rows) -> dict[str, int]:
    index: dict[str, int] = {}
    for role in sorted(("item", "user", "time", "size"), key=lambda role: role not in named):
        free = ["" if i in index.values() else name for i, name in enumerate(header)]
        if role not in named:
            found = _candidates(role, free, data, index)
        elif not named[role] or named[role].isdecimal():
            continue
        elif not (found := [i for i, name in enumerate(free) if name.casefold() == named[role].casefold()]):
            raise ValueError(f"it has no column {named[role]!r}; its columns are {list(header)}")
        if len(found) > 1:
            raise ValueError(f"the {role} may be any of the columns {[header[i] for i in found]}: {REMEDY}")
        if found:
            index[role] = found[0]
    index = {role: index[role] for role in ROLES if role in index}
    return index if named.get("time") == "" else with_time_parts(header, index, data)


def _apply_numbers(found: dict[str, int], named: dict[str, str], width: int) -> dict[str, int]:
    """Naming one column keeps the others that were found, unless it takes one of theirs."""
    index = dict(found)
    for role, column in named.items():
        if not column:
            index.pop(role, None)
        elif column.isdecimal():
            if not 1 <= int(column) <= width:
                raise ValueError(f"trace_columns asks for column {column}, but it has columns 1 to {width}")
            index = {key: i for key, i in index.items() if key in named or i != int(column) - 1}
            index[role] = int(column) - 1
    if any(index.get(part) != found.get(part) for part in TIME_PARTS):  # A split time is no longer whole.
        index = {role: i for role, i in index.items() if role in ROLES}
    return index


def _question_item(columns: Columns, header: Sequence[str], data: Rows) -> None:
    """Beside a column that is only called `id` or `name`, any other may be the item or the user."""
    item = columns.index["item"]
    if "user" not in columns.index and letters(header[item]) in ("id", "name"):
        for i in columns.unread():
            if i not in mostly(data, DATE.search) and n_distinct(data, i) > 2:
                raise ValueError(f"the item may be {columns.names[item]} or {columns.names[i]}: {REMEDY}")


def _question_user(columns: Columns, header: Sequence[str], data: Rows) -> None:
    """`host` is the client in some logs, and the server in others."""
    addresses = mostly(data, IP_ADDRESS.fullmatch)
    for i in columns.unread():
        if letters(header[i]) == "host" or (i in addresses and n_distinct(data, i) > 1):
            raise unclear("user", f"{columns.names[i]} may be the user")


def _question_time(columns: Columns, header: Sequence[str], data: Rows) -> None:
    """`request_time` is the time in some logs, and a duration in others."""
    parts = {part: i for part, i in columns.index.items() if part in TIME_PARTS}
    if "month" in parts and "year" not in parts:
        raise unclear("time", "its dates have no year, so all rows would count as one year")
    time = parts.get("time")
    dates = mostly(data, DATE.search)
    if len(parts) > 1:
        return
    if time in mostly(data, _TIME_OF_DAY.fullmatch):
        raise unclear("time", "its time has no date, so all rows would count as one day")
    if time in mostly(data, is_day_of_month) and re.search("day|date|month|year", " ".join(header).lower()):
        raise unclear("time", "its time may be only a day of the month")
    for i in columns.unread():
        is_so_called = time is None and header and letters(header[i]).startswith("requesttime")
        if is_so_called or (i in dates and time not in dates):
            raise unclear("time", f"{columns.names[i]} looks like the time")


def _without_header(data: Rows, named: dict[str, str], delimiter: str, doubts: list[str]) -> dict[str, int]:
    if missing := [name for name in named.values() if name and not name.isdecimal()]:
        raise ValueError(f"it has no column {missing[0]!r}; its first row is {str(list(data[0]))[:300]}")
    found = headerless.from_values(data, delimiter, doubts)
    index = _apply_numbers(found, named, len(data[0]))
    is_ratings = len(data[0]) == 4 and found.get("time") == 3 and headerless.has_ratings(data)
    for given, other in (("item", "user"), ("user", "item")):
        if is_ratings and given in named and other not in named and index.get(given) in (0, 1):
            index[other] = 1 - index[given]
    if "item" in named:
        doubts.clear()
    return index


def choose_columns(
    header: Sequence[str],
    data: Rows,
    named: dict[str, str],
    delimiter: str = ",",
    known: dict[str, int] | None = None,
) -> Columns:
    """From a header, which may be empty, and the first rows. `known` are the roles that a format fixes.

    Raise ValueError, with the remedy, where the log leaves too much doubt.
    """
    width = len(data[0])
    columns = Columns([*map(repr, header), *(f"column {i + 1}" for i in range(len(header), width))], {})
    header = [*header, *[""] * (width - len(header))] if header else []
    if known is not None:
        own = _from_header(header, dict.fromkeys(ROLES, "") | named, data)
        found = {role: i for role, i in known.items() if i not in own.values()} | own
        columns.index = _apply_numbers(found, named, width)
    elif header:
        found = _from_header(header, named, data) if width > 1 else {"item": 0}
        columns.index = _apply_numbers(found, named, width)
        if named.get("time", "").isdecimal():
            columns.index = with_time_parts(header, columns.index, data)
    else:
        columns.index = _without_header(data, named, delimiter, columns.doubts)
    if "item" not in columns.index:
        raise ValueError(
            f"it is unclear which of the columns {str(list(header or data[0]))[:300]} is the item: {REMEDY}"
        )
    if known is not None:
        return columns
    if "item" not in named:
        item = header[columns.index["item"]] if header else ""
        is_plain = names.plain([item], "item") and letters(item) != "title"
        columns.guessed_item = not is_plain and (width > 1 or not header)
        if header:
            _question_item(columns, header, data)
    if "time" not in named:
        _question_time(columns, header, data)
    if header and "user" not in {*named, *columns.index}:
        _question_user(columns, header, data)
    for i in set(columns.unread()) & set(mostly(data, str.isdecimal)) if header else ():
        if names.counts_requests(header[i]):
            columns.doubts.append(
                f"{columns.names[i]} suggests that a row stands for several requests, not one"
            )
    return columns
