"""A time may be spread over several columns. Find those that go with the one called the time."""

import re
from collections.abc import Sequence

from csn_gym.traces.names import letters
from csn_gym.traces.sample import CLOCK, WITH_DATE, Rows, mostly

# From the coarsest to the finest. Rows are sorted by each in turn. A clock is read with its written date.
TIME_PARTS = ("year", "month", "day", "date", "clock", "time", "hour", "minute", "second")
_SHORT_NAMES = {"yr": "year", "mon": "month", "hr": "hour", "min": "minute", "sec": "second"}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:[\d.]+)?( ?[APap][Mm])?")


def _is_day_of_month(cell: str) -> bool:
    """Also if a spreadsheet saved it as 7.0 or 7E+00."""
    try:
        return float(cell.replace(",", ".")) in range(1, 32)
    except ValueError:
        return False


def _parts(header: Sequence[str], data: Rows, taken: Sequence[int]) -> dict[str, int]:
    """The columns that are named as a part of a time, such as `month`, `date_month` or `event_date`."""
    has_digits = mostly(data, re.compile(r"\d").search)
    parts: dict[str, int] = {}
    for i, name in enumerate(map(letters, header)):
        name = re.sub("^(date|event|request|log|access)(?=.)|(id|no|index|number|ofday|ofmonth)$", "", name)
        name = _SHORT_NAMES.get(name, name)
        is_part = name in TIME_PARTS and name not in ("time", "clock")
        if is_part and i not in taken and (i in has_digits or name == "month"):
            parts.setdefault(name, i)
    return parts


def with_time_parts(header: Sequence[str], index: dict[str, int], data: Rows) -> dict[str, int]:
    """`index`, with the columns that complete its time."""
    others = {role: i for role, i in index.items() if role != "time"}
    parts = _parts(header, data, list(others.values()))
    time = index.get("time")
    dated = mostly(data, WITH_DATE.search)
    if time is not None and time not in parts.values():
        if time in dated:
            return index
        parts = {name: i for name, i in parts.items() if name in ("year", "month", "day", "date")}
        parts["time"] = time

    if "date" in parts and (parts["date"] in dated or "month" not in parts):
        calendar = ["date"]
        if parts["date"] in dated and parts["date"] in mostly(data, CLOCK.search):
            return {**others, "time": parts["date"]} if time == parts["date"] else index
        if parts["date"] in dated and parts.get("time") in mostly(data, CLOCK.match):
            return {**others, "date": parts["date"], "clock": parts["time"]}
    elif "day" in parts or "date" in parts:
        calendar = ["year", "month", "day" if "day" in parts else "date"]
    else:
        return index
    clock = ["time"] if "time" in parts else ["hour", "minute", "second"] if "hour" in parts else []
    used = {name: parts[name] for name in (*calendar, *clock) if name in parts}
    return others | used if len(used) > 1 else index


def doubt_of_time(header: Sequence[str], index: dict[str, int], data: Rows) -> str | None:
    """Why these columns would not put the rows in their true order."""
    if "month" in index and "year" not in index:
        return "its dates have no year, so all rows would count as one year"
    if index.keys() & TIME_PARTS != {"time"}:
        return None
    if index["time"] in mostly(data, _TIME_OF_DAY.fullmatch):
        return "its time has no date, so all rows would count as one day"
    has_calendar = _parts(header, data, ()).keys() & {"year", "month", "day", "date"}
    is_day = has_calendar and index["time"] in mostly(data, _is_day_of_month)
    return "its time may be only a day of the month" if is_day else None
