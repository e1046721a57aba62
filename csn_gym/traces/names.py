"""What a column's name says of its role. A name counts by its words: `artistID` is "artist id"."""

import re
from collections.abc import Sequence

ROLES = ("item", "time", "user", "size")

_THINGS = "item|file|movie|video|content|obj|object|asset|product|track|song|page|resource|doc|document"
_PEOPLE = "user|client|customer|viewer|subscriber|visitor"
# Names that need no support from the values, in lower-case letters alone. Earlier ones win.
_PLAIN = {
    "item": (f"({_THINGS})(id|key|hash)?", f"({_THINGS})(name|title)|key|url|uri|path", "title", "asin"),
    "time": (
        "(unix|event|epoch|access)?(timestamp|datetime|ts|time)(s|ms|sec|seconds|utc|unix)?",
        "date|day|epoch|t|when|(created|requested)at",
    ),
    "user": (f"({_PEOPLE})(id|name)?|uid|ue|ueid", "(client|src|source)?ip|(device|session)(id)?"),
    "size": (f"({_THINGS})?(size(in)?(bytes|b|kb|mb|gb|bits)?|bytes)", "(content)?length"),
}
_SOME = "(.* )?"  # any words
_TIME = "time|timestamp|datetime|ts|date|epoch"
_NAMING = "id|key|hash|name|uuid|guid"
_PERSON = f"{_PEOPLE}|remote|src|member|account|listener|reviewer|device|session|ue|caller"
_NO_ITEM = (
    "request|req|event|row|record|log|trace|span|transaction|order|review|server|host|node|edge|pop|"
    "region|country|city|status|category|genre|type|method"
)
# Any other name is split into words, and the first of these patterns that fits gives its role.
_BY_WORDS = {
    f"({_TIME}) .*|{_SOME}({_TIME}|at)": "time",
    rf"{_SOME}(refer\w*|upstream) .*": None,
    f"{_SOME}(url|uri|path)": "item",
    f"{_SOME}({_NO_ITEM}) .*": None,
    rf"{_SOME}({_PERSON}) {_SOME}({_NAMING}|ip|addr|host)\w*|{_PERSON}": "user",
    f"{_SOME}({_NAMING})": "item",
}
_REQUESTS = re.compile(
    "(n|num|total)?(op|request|req|play|hit|access|listen|download|view)?e?s?(count|cnt)s?|"
    "(n|num|total)?(ops|requests|plays|hits|accesses|listens|downloads|views)|weight|freq|frequency"
)


def _without_unit(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]", "", name[:100])


def letters(name: str) -> str:
    """In lower case, without marks and without a unit in brackets."""
    return re.sub(r"[\W_]", "", _without_unit(name).lower())


def plain(header: Sequence[str], role: str) -> list[int]:
    """The columns with the best of the plain names of a role."""
    names = [letters(name) for name in header]
    for pattern in _PLAIN[role]:
        if found := [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return found
    return []


def role_by_words(name: str) -> str | None:
    """The column's values must still bear it out."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", _without_unit(name))).lower()
    words = re.sub(r"^(\w{4,})(id|key)$", r"\1 \2", words)  # such as artistid
    return next((role for pattern, role in _BY_WORDS.items() if re.fullmatch(pattern, words)), None)


def count_roles(cells: Sequence[str], named: dict[str, str]) -> int:
    """How many roles a row would name, were it the header."""
    found = {role_by_words(cell) for cell in cells if re.fullmatch(r"[^\d/]{1,40}", cell)}
    found |= {role for role in ROLES if plain(cells, role)}
    given = [name for name in named.values() if not name.isdecimal()]
    n_given = len({name.casefold() for name in given if name} & set(map(str.casefold, cells)))
    return len(found - {None, *named}) + n_given


def counts_requests(name: str) -> bool:
    """Whether a column may say for how many requests its row stands."""
    return bool(_REQUESTS.fullmatch(letters(name)))
