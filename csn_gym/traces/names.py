"""What a column's name says of its role. A name counts by its words: `artistID` is "artist id"."""

import re
from collections.abc import Sequence

ROLES = ("item", "time", "user", "size")

_THINGS = "item|file|movie|video|content|obj|object|asset|product|track|song|page|resource|doc|document"
_PEOPLE = "user|client|customer|viewer|subscriber|visitor"
# Names that need no support from the values, in lower-case letters alone. Earlier ones win.
_SURE = {
    "item": (f"({_THINGS})(id|key|hash)?", f"({_THINGS})(name|title)|key|url|uri|path", "title", "asin"),
    "time": (
        "(unix|request|event|epoch|access)?(timestamp|datetime|ts|time)(s|ms|sec|seconds|utc|unix)?",
        "date|day|epoch|t|when|(created|requested)at",
    ),
    "user": (f"({_PEOPLE})(id|name)?|uid|ue|ueid", "(client|src|source)?ip|(device|session)(id)?"),
    "size": (f"({_THINGS})?(size(in)?(bytes|b|kb|mb|gb|bits)?|bytes)", "(content)?length"),
}
# Any other name is read by one rule. Its last word says whether the column names something. If the
# words before are of a person, that is the user. If they are not of an event or a server, it is the item.
_NAMING = re.compile("id|key|hash|name|url|uri|path|uuid|guid")
_ADDRESS = re.compile("ip|addr|address|host")
_PERSON = re.compile(f"{_PEOPLE}|remote|src|member|account|listener|reviewer|device|session|ue|caller")
_NO_ITEM = re.compile(
    "request|req|event|row|record|log|trace|span|transaction|order|review|server|host|node|edge|pop|"
    "upstream|referr?er|region|country|city|status|category|genre|type|method"
)
_LOCATOR = re.compile("url|uri|path")
_TIME = re.compile("time|timestamp|datetime|ts|date|epoch|at")
_MEASURE = re.compile(
    ".*(rating|score|status|category|genre|type|method|count|duration|price|comment|note)s?"
)
_REQUESTS = re.compile(
    "(n|num|total)?(op|request|req|play|hit|access|listen|download|view)?e?s?(count|cnt)s?|"
    "(n|num|total)?(ops|requests|plays|hits|accesses|listens|downloads|views)|weight|freq|frequency"
)


def letters(name: str) -> str:
    """In lower case, without marks and without a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name[:100].lower())


def _words(name: str) -> list[str]:
    name = re.sub(r"\(.*\)|\[.*\]", "", name[:100])
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def sure(header: Sequence[str], role: str) -> list[int]:
    """The columns with the best of the names that are known for a role."""
    names = [letters(name) for name in header]
    for pattern in _SURE[role]:
        if found := [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return found
    return []


def _likely_role(name: str) -> str | None:
    *subject, last = _words(name) or [""]
    if not subject and len(last) > 5 and last.endswith(("id", "key")):  # such as artistid
        subject = [last.removesuffix("key").removesuffix("id")]
        last = "id"
    of_person = any(map(_PERSON.fullmatch, subject))
    if _TIME.fullmatch(last) or (subject and _TIME.fullmatch(subject[0]) and subject[0] != "at"):
        return "time"
    if _LOCATOR.fullmatch(last):
        return None if any(word.startswith(("refer", "upstream")) for word in subject) else "item"
    of_event = any(map(_NO_ITEM.fullmatch, subject))
    if of_person and not of_event and (_NAMING.match(last) or _ADDRESS.match(last)):
        return "user"
    if _NAMING.fullmatch(last) and not of_event:
        return "item"
    return "user" if _PERSON.fullmatch(last) and not subject else None


def likely(header: Sequence[str], role: str) -> list[int]:
    """The columns whose words suggest a role. Their values must bear it out."""
    return [i for i, name in enumerate(header) if _likely_role(name) == role]


def count_roles(cells: Sequence[str], named: dict[str, str]) -> int:
    """How many roles a row would name, were it the header."""
    wordy = [cell for cell in cells if re.fullmatch(r"[^\d/]{1,40}", cell)]
    count = 0
    for role in ROLES:
        if role not in named:
            count += bool(sure(cells, role) or likely(wordy, role))
        elif named[role] and not named[role].isdecimal():
            count += named[role].casefold() in map(str.casefold, cells)
    return count


def is_measure(name: str) -> bool:
    """Whether a column holds a rating, a kind or the like, which names no item."""
    return bool(_MEASURE.fullmatch(letters(name)))


def counts_requests(name: str) -> bool:
    """Whether a column may say for how many requests its row stands."""
    return bool(_REQUESTS.fullmatch(letters(name)))
