"""The roles that the values of a log without a header point to."""

import re

from csn_gym.traces.sample import DATE, NUMBER, Rows, changes_with, mostly, rises

_USER = re.compile(r"(?i:u|user|client|customer|viewer|subscriber|visitor)[ _-]?\d+|\d+(\.\d+){3}")
_REVIEWER = re.compile(rf"{_USER.pattern}|A[0-9A-Z]{{8,}}")  # with those of Amazon
_RATING = re.compile(r"(10|\d)([.,][05])?")


def _has_ratings(data: Rows) -> bool:
    """Whether the third column holds ratings."""
    return 2 in mostly(data, _RATING.fullmatch)


def is_time_id_size(data: Rows, spaced: bool) -> bool:
    """The form of webcachesim and LRB: times that rise, then ids, each of which keeps its size."""
    if not {0, 2} <= set(mostly(data, NUMBER.fullmatch)) or not (spaced or len(data[0]) == 3):
        return False
    if not rises(data, 0) and 0 not in mostly(data, DATE.search):
        return False
    changed, repeats = changes_with(data, 1, 2)
    if _has_ratings(data):  # They could pass for sizes, so more evidence is needed.
        return changed == 0 and repeats > 4
    return changed <= 0.3 * repeats and (repeats > 4 or spaced)


def _ratings(data: Rows, delimiter: str, given: dict[str, int], doubts: list[str]) -> dict[str, int]:
    """A ratings file has the user and the item in some order, then the rating and the time."""
    told = {given.get("user", 2), 1 - given.get("item", 2)} & {0, 1}
    users = told or set(mostly(data, _REVIEWER.fullmatch)) & {0, 1}
    if len(users) != 1 and delimiter != "::":  # That is MovieLens's own delimiter.
        if 0 not in mostly(data, str.isdecimal):
            return {"time": 3}
        doubts.append("it has no header, so its columns are taken as MovieLens's user, item, rating, time")
    user = min(users, default=0)
    return {"item": 1 - user, "time": 3, "user": user}


def from_values(data: Rows, delimiter: str, given: dict[str, int], doubts: list[str]) -> dict[str, int]:
    """The column of each role that is clear, beside those that the user has `given`. It adds to `doubts`."""
    width = len(data[0])
    times = mostly(data, DATE.search)
    if width == 1:
        return {"item": 0}
    if width == 4 and _has_ratings(data) and (delimiter == "::" or 3 in times):
        return _ratings(data, delimiter, given, doubts)
    candidates = {"time": times, "user": mostly(data, _USER.fullmatch)}
    index = {role: found[0] for role, found in candidates.items() if len(found) == 1}
    rest = [i for i in range(width) if i not in index.values()]
    if len(rest) == 1:
        return {"item": rest[0], **index}
    if is_time_id_size(data, spaced=delimiter in " \t"):
        return {"item": 1, "time": 0, "size": 2}
    return index
