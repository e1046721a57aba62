"""Which column of a log holds what.

A role goes to the column that the user names, or else to the one column whose name says so. Two such columns
are refused, and so is a column that is left unread although it looks like the user or the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from csn_gym.traces import headerless, names
from csn_gym.traces.names import ROLES, letters
from csn_gym.traces.sample import DATE, IP_ADDRESS, Rows, changes_with, mostly, n_distinct
from csn_gym.traces.time_columns import TIME_PARTS, doubt_of_time, with_time_parts

REMEDY = "name them with trace_columns, by header or by number from 1: item=2,time=4,user=1"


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
    or_none = "" if role == "item" else f", or to {role}= for none"
    return ValueError(f"{doubt}: set trace_columns to {role}=its column{or_none}")


def parse_spec(spec: str | None) -> dict[str, str]:
    """`trace_columns` as a dict. An empty column switches a role off."""
    pairs = [part.partition("=") for part in spec.split(",")] if spec else []
    if any(role.strip().lower() not in ROLES or not equals for role, equals, _ in pairs):
        raise ValueError(
            f"trace_columns must look like item=movie,time=4, with roles among {ROLES}; got {spec!r}"
        )
    return {role.strip().lower(): column.strip() for role, _, column in pairs}


def _given(header: Sequence[str], named: dict[str, str], first_row: Sequence[str]) -> dict[str, int]:
    """The columns that the user has named."""
    given = {}
    for role, column in named.items():
        if column.isdecimal():
            given[role] = int(column) - 1
            if given[role] not in range(width := len(first_row)):
                raise ValueError(f"trace_columns asks for column {column}, but it has columns 1 to {width}")
        elif column:
            found = [i for i, name in enumerate(header) if name.casefold() == column.casefold()]
            if not found:
                raise ValueError(f"it has no column {column!r} among {str(list(header or first_row))[:300]}")
            given[role] = _only(role, header, found)
    return given


def _only(role: str, header: Sequence[str], found: list[int]) -> int:
    if len(found) > 1:
        raise ValueError(f"the {role} may be any of the columns {[header[i] for i in found]}: {REMEDY}")
    return found[0]


def _is_fixed(column: int, data: Rows, index: dict[str, int]) -> bool:
    """Whether the item or the user fixes its value, as a film fixes its release date."""
    changes = [changes_with(data, index[key], column) for key in ("item", "user") if key in index]
    return any(repeats > 4 and not changed for changed, repeats in changes)


def _candidates(role: str, header: Sequence[str], data: Rows, index: dict[str, int]) -> list[int]:
    """The columns with a plain name of the role, or else those whose words suggest it. Values break ties."""
    plain = names.plain(header, role)
    by_words = [i for i, name in enumerate(header) if names.role_by_words(name) == role]
    if role == "time":
        dates = mostly(data, DATE.search)
        changing = [i for i in by_words if i in dates and not _is_fixed(i, data, index)]
        return [i for i in plain if i in dates] or plain or changing
    filled = [i for i in by_words if any(row[i] not in ("", "-") for row in data)]
    varied = [i for i in filled if n_distinct(data, i) > 1]
    repeated = [i for i in varied if role == "user" or n_distinct(data, i) < len(data)]
    return plain or repeated or filled


def _by_names(header: Sequence[str], data: Rows, given: dict[str, int], roles: list[str]) -> dict[str, int]:
    """`given`, and the columns of those further `roles` that have one."""
    index = dict(given)
    for role in roles:
        free = ["" if i in index.values() else name for i, name in enumerate(header)]
        if found := _candidates(role, free, data, index):
            index[role] = _only(role, header, found)
    return index


def _rivals(role: str, columns: Columns, header: Sequence[str], data: Rows) -> list[int]:
    """The columns that are left unread, although they may hold the role."""
    index = columns.index
    dates = mostly(data, DATE.search)
    unread = {i: letters(header[i]) if header else "" for i in columns.unread()}
    if role == "time" and len(index.keys() & TIME_PARTS) < 2 and index.get("time") not in dates:
        # `request_time` is the time in some logs, and a duration in others.
        called = [i for i, name in unread.items() if name.startswith("requesttime") and "time" not in index]
        return called or [i for i in unread if i in dates]
    if role == "time" or not header or "user" in index:
        return []
    if role == "user":  # `host` is the client in some logs, and the server in others.
        addresses = [i for i in mostly(data, IP_ADDRESS.fullmatch) if n_distinct(data, i) > 1]
        return [i for i, name in unread.items() if name == "host" or i in addresses]
    is_vague = letters(header[index["item"]]) in ("id", "name")  # It may as well be the user.
    return [i for i in unread if is_vague and i not in dates and n_distinct(data, i) > 2]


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
    given = _given(header, named, data[0])
    open_roles = [role for role in ("item", "user", "time") if role not in named]
    if known is not None:
        found = known
    elif header and width > 1:
        found = _by_names(header, data, given, open_roles + ["size"] * ("size" not in named))
    else:
        found = headerless.from_values(data, delimiter, given, columns.doubts)
    index = {role: i for role, i in found.items() if role not in named and i not in given.values()} | given
    if "item" not in index:
        raise ValueError(
            f"it is unclear which of the columns {str(list(header or data[0]))[:300]} is the item: {REMEDY}"
        )
    columns.index = dict(sorted(index.items(), key=lambda entry: (*ROLES, entry[0]).index(entry[0])))
    if known is not None:
        return columns
    if named.get("time") != "":
        columns.index = with_time_parts(header, columns.index, data)
    if "time" in open_roles and (doubt := doubt_of_time(header, columns.index, data)):
        raise unclear("time", doubt)
    item = header[index["item"]] if header else ""
    is_plain = names.plain([item], "item") and letters(item) != "title"
    columns.guessed_item = "item" in open_roles and not is_plain and (width > 1 or not header)
    for role in open_roles:
        for i in _rivals(role, columns, header, data):
            raise unclear(role, f"{columns.names[i]} may be the {role}")
    for i in columns.unread() if header else ():
        if names.counts_requests(header[i]) and i in mostly(data, str.isdecimal):
            columns.doubts.append(
                f"{columns.names[i]} suggests that a row stands for several requests, not one"
            )
    return columns
