"""The W3C extended log format, of IIS and CloudFront among others."""

import re
from collections.abc import Iterator
from itertools import chain

import pandas as pd

from csn_gym.traces.roles import choose_columns, unclear
from csn_gym.traces.table import Table

_FIELDS = {
    "item": ("cs-uri-stem", "cs-uri", "cs-url"),
    "time": ("time", "date"),
    "user": ("c-ip", "c-dns"),
    "size": ("sc-bytes", "bytes"),
}
_CELL = re.compile(r'"(?:[^"]|"")*"(?=\s|$)|\S+')  # A quoted string may hold spaces and doubled quotes.


def _cells(line: str) -> list[str]:
    cells = line.split("\t") if "\t" in line else _CELL.findall(line)
    return [cell[1:-1].replace('""', '"') if cell[:1] == '"' == cell[1:][-1:] else cell for cell in cells]


def _fields(line: str) -> list[str]:
    return line.lower().split()[1:] if line.lower().startswith("#fields:") else []


def recognises(lines: list[str]) -> bool:
    return any(name.startswith(("cs-", "c-", "sc-")) for line in lines for name in _fields(line))


class _Calendar:
    """The day of each row, in a log that gives it only in `#Date` lines. It turns over at midnight."""

    def __init__(self) -> None:
        self.day: pd.Timestamp | None = None
        self._hour = 0
        self._has_rows = False  # since the last #Date line

    def read(self, line: str) -> None:
        if line.lower().startswith("#date:"):
            moment = pd.to_datetime(line[len("#date:") :].strip(), errors="coerce")
            if not pd.isna(moment):
                self.day = moment.normalize()
                self._hour = moment.hour
                self._has_rows = False

    def date_of(self, clock: str) -> str:
        hour = clock.partition(":")[0]
        if self.day is None or not hour.isdecimal():
            return ""
        days = round((self._hour - int(hour)) / 24)  # Rows may be a little out of order.
        if days > 0 or (self._has_rows and (self._hour, int(hour)) == (0, 23)):
            self.day += pd.Timedelta(days=days)
        self._hour = int(hour)
        self._has_rows = True
        return f"{self.day:%Y-%m-%d}"


def read(lines: Iterator[str], named: dict[str, str]) -> Table:
    calendar = _Calendar()
    head = []  # the directives, and the first row
    for line in lines:
        head.append(line)
        calendar.read(line)
        if not line.startswith("#") and any(map(_fields, head)):
            break
    first_fields = next(filter(None, map(_fields, head)))
    needs_date = "time" in first_fields and "date" not in first_fields and calendar.day is not None
    header = [*first_fields, "date"] if needs_date else first_fields
    known = {role: header.index(name) for role in _FIELDS for name in _FIELDS[role][::-1] if name in header}
    columns = choose_columns(header, [header], named, known=known)
    if "time" in columns.index and header[columns.index["time"]] == "time":
        if "date" in header:
            columns.index |= {"date": header.index("date"), "clock": columns.index["time"]}
            del columns.index["time"]
        elif "time" not in named:
            raise unclear("time", "its time has no date, so all rows would count as one day")
    table = Table("a W3C extended log", columns)

    def rows() -> Iterator[list[str]]:
        fields = first_fields
        for line in chain(head, lines):
            if line.startswith("#"):  # A server that restarts writes its fields again, perhaps others.
                fields = _fields(line) or fields
                calendar.read(line)
                continue
            cells = _cells(line)
            if len(cells) != len(fields):
                table.dropped["cut or malformed"] += 1
                continue
            row = {name: cell for name, cell in zip(fields, cells, strict=True) if cell != "-"}
            if "cs-uri-stem" in row and "cs-uri-query" in row:
                row["cs-uri-stem"] += "?" + row["cs-uri-query"]
            if "date" not in fields:
                row["date"] = calendar.date_of(row.get("time", ""))
            yield [row.get(name, "") for name in header]

    table.add_rows(rows()).check_few_dropped("cut or malformed", "its rows must fit its #Fields line")
    return table
