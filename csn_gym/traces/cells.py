"""Read a column of numbers or times, in whichever way the whole column is written.

A column comes in chunks. A first pass keeps a few cells that settle how it is written.
"""

import re
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from csn_gym._util.aliases import Array

Chunks = Callable[[], Iterator[pd.Series]]
Reader = Callable[[pd.Series], Array]

_NUMERIC = r"[+-]?[.,]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"
_DAY_MONTH = r"^(\d{1,2})([/.\-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)"
_SHORT_DATE = r"^(\d\d)[/.\-](\d\d?)[/.\-](\d\d?)(?!\d)"
# Such as 01032024, perhaps with a time of day
_PACKED_DAY_MONTH = r"(0?[1-9]|[12]\d|3[01])(0[1-9]|[12]\d|3[01])(199\d|20[0-4]\d) ?(\d{4}|\d{6})?"
_PACKED_YEAR_FIRST = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"
_WRITTEN = r"\d[/:-]\d|[A-Za-z]{3}.*\d|^\d\d?\. ?\d\d?\. ?\d\d(?:\d\d)?\b|^\d{4}\.\d\d?\.\d|^\d{8}T\d"
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES, 1)}


def _decimal_mark(cells: pd.Series, delimiter: str) -> str:
    grouped = {}
    for mark, other in (".,", ",."):
        marked = cells[cells.str.contains(mark, regex=False)]
        if not marked.str.fullmatch(_GROUPED.format(mark, other)).all():
            return mark
        if marked.str.contains(f"[{mark}].*[.,]").any():
            return other
        grouped[mark] = marked
    # Every mark is followed by three digits, so it may just as well group thousands.
    for mark, marked in grouped.items():
        if len(marked) == len(cells):
            return mark  # Both readings differ by one factor, and only ratios and order are used.
        if len(marked) and delimiter != "," and (mark == "," or delimiter == ";"):
            raise ValueError(
                f"in numbers like {marked.iloc[0]!r}, {mark!r} may be a decimal mark or group thousands: "
                "save the numbers without thousands separators, or with other than three decimals"
            )
    return "."


def _are_digits(cells: pd.Series) -> bool:
    texts = cells.tolist()
    return all(map(str.isdecimal, texts)) and all(map(str.isascii, texts))


def _numeric(cells: pd.Series) -> pd.Series:
    """The cells without spaces and apostrophes; empty where they are no number."""
    cells = cells.str.normalize("NFKC").str.replace(r"[\s'\u2019]", "", regex=True)
    return cells.where(cells.str.fullmatch(_NUMERIC), "")


def number_reader(chunks: Chunks, delimiter: str) -> Reader:
    """For numbers with a decimal point or comma, and any thousands separator. It gives NaN for others."""
    shapes = set()  # Digits play no part, but for a leading zero.
    for cells in chunks():
        if _are_digits(cells):
            shapes.add("1")
        else:
            shapes |= set(_numeric(cells).str.replace(r"(?<=.)\d|[1-9]", "1", regex=True))
    decimal = _decimal_mark(pd.Series(sorted(shapes - {""}), dtype=object), delimiter)

    def read(cells: pd.Series) -> Array:
        if _are_digits(cells) and max(map(len, cells.tolist())) < 20:  # Whole numbers keep every digit.
            return np.array(list(map(int, cells.tolist())), np.uint64)
        cells = _numeric(cells).str.replace("." if decimal == "," else ",", "", regex=False)
        return np.asarray(pd.to_numeric(cells.str.replace(",", ".", regex=False), errors="coerce"), float)

    return read


def _day_comes_first(cells: pd.Series, parts: pd.DataFrame) -> bool:
    first = parts[0].astype(int)
    second = parts[2].astype(int)
    as_day = (first > 12).any()
    as_month = (second > 12).any()
    if as_day and as_month:
        examples = cells[first.idxmax()], cells[second.idxmax()]
        raise ValueError(f"its dates mix day first and month first, as in {examples}: use one order")
    if not (as_day or as_month or (parts[1] == ".").all() or (first == second).all()):
        raise ValueError(
            f"the date {cells[(first != second).idxmax()]!r} is ambiguous, with the day or the month "
            "first: set trace_day_first to true or false"
        )
    return not as_month


def _telling_dates(cells: pd.Series) -> pd.Series:
    """One date of each kind that says something about the order of day and month."""
    parts = cells.str.extract(_DAY_MONTH).dropna()
    first = parts[0].astype(int)
    second = parts[2].astype(int)
    kinds = pd.concat([first > 12, second > 12, first == second, parts[1] == "."], axis=1)
    return cells[kinds.drop_duplicates().index]


def _year_first(cells: pd.Series, day_first: bool) -> pd.Series:
    def reorder(date: re.Match[str]) -> str:
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        century = "" if len(date[4]) == 4 else "19" if date[4] >= "69" else "20"
        return f"{century}{date[4]}-{month:0>2}-{day:0>2}"

    return cells.str.replace(_DAY_MONTH + ",?", reorder, regex=True)


def _read_dates(cells: pd.Series, day_first: bool) -> Array:
    cells = _year_first(cells, day_first).str.replace("[\u00a0\u202f]", " ", regex=True)
    cells = cells.str.replace(r"^\[?(\d+)/([A-Za-z]{3})/(\d{4}):([^\]]*)\]?", r"\1 \2 \3 \4", regex=True)
    seconds = pd.Series(np.nan, cells.index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns when it falls back to the next, slower way.
        for style in ("ISO8601", None, None):  # Without one, the first cell that is left gives the style.
            left = cells[seconds.isna() & cells.str.contains(r"\d")]
            if pd.to_datetime(left[:200], format=style, errors="coerce", utc=True).notna().any():
                dates = pd.to_datetime(left, format=style, errors="coerce", utc=True)
                dates = dates[dates.dt.year > 1000]
                seconds[dates.index] = (dates - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds()
    return np.asarray(seconds)


def read_months(cells: pd.Series) -> Array:
    """Numbers, or English names."""
    numbers = pd.to_numeric(cells.str.replace(",", ".", regex=False), errors="coerce")
    return np.asarray(numbers.fillna(cells.str[:3].str.lower().map(_MONTHS)), float)


def _begins_with_short_year(chunks: Chunks) -> bool:
    """Whether dates such as 24-03-01 are of March 2024: the first number stays while the last one runs."""
    firsts: set[int] = set()
    lasts: set[int] = set()
    for cells in chunks():
        parts = cells.str.extract(_DAY_MONTH).dropna()
        firsts |= set(map(int, parts[0].unique()))
        lasts |= set(map(int, parts[3].unique()))
    if not firsts or not 1 <= min(lasts) <= max(lasts) <= 31:
        return False
    return max(firsts) > 31 or (min(firsts) > 12 and len(firsts) < len(lasts))


def _respelling(sample: pd.Series, chunks: Chunks, day_first: bool | None) -> tuple[str, str] | None:
    """A pattern and its replacement, for dates in a form that would be misread."""
    packed = sample.str.fullmatch(_PACKED_DAY_MONTH).all() and not sample.str.match(_PACKED_YEAR_FIRST).all()
    if packed and all(cells[cells != ""].str.fullmatch(_PACKED_DAY_MONTH).all() for cells in chunks()):
        return f"^{_PACKED_DAY_MONTH}$", r"\1/\2/\3 \4"
    if day_first is None and sample.str.match(_SHORT_DATE).mean() > 0.5 and _begins_with_short_year(chunks):
        return _SHORT_DATE, r"\3/\2/\1"
    return None


def time_reader(chunks: Chunks, delimiter: str, day_first: bool | None) -> Reader:
    """For numbers or written dates. It gives numbers that sort as the times do, and NaN for others."""
    filled = (cells[cells != ""] for cells in chunks())
    sample = next((cells[:1000] for cells in filled if len(cells)), None)
    if sample is None:
        return number_reader(chunks, delimiter)
    respelling = _respelling(sample, chunks, day_first)
    if respelling is None and sample.str.contains(_WRITTEN).mean() <= 0.5:
        return number_reader(chunks, delimiter)

    def respelt(cells: pd.Series) -> pd.Series:
        return cells.str.replace(*respelling, regex=True) if respelling else cells

    if respelling and respelling[0] == _SHORT_DATE:
        day_first = True
    if day_first is None:
        dates = pd.concat(map(_telling_dates, map(respelt, chunks())), ignore_index=True)
        day_first = dates.empty or _day_comes_first(dates, dates.str.extract(_DAY_MONTH))
    return lambda cells: _read_dates(respelt(cells), bool(day_first))
