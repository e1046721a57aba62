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
_DATE = r"^(\d{1,2})([/.\-]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})(?!\d)"  # whose numbers may be in any order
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


def _order_of(dates: pd.DataFrame, day_first: bool | None) -> str:
    """Of the day, the month and the year, from the parts of all different dates."""
    first, second, third = (dates[i].astype(int) for i in (0, 2, 3))
    if day_first is not None or dates.empty:
        return "dmy" if day_first else "mdy"
    # In dates such as 24-03-01, the year stays while the day runs.
    stays = first.max() > 31 or (first.min() > 12 and first.nunique() < third.nunique())
    if stays and third.between(1, 31).all():
        return "ymd"
    written = dates[0] + dates[1] + dates[2] + dates[1] + dates[3]
    if first.max() > 12 and second.max() > 12:
        examples = written[first.idxmax()], written[second.idxmax()]
        raise ValueError(f"its dates mix day first and month first, as in {examples}: use one order")
    if max(first.max(), second.max()) <= 12 and (dates[1] != ".").any() and (first != second).any():
        raise ValueError(
            f"the date {written[(first != second).idxmax()]!r} is ambiguous, with the day or the month "
            "first: set trace_day_first to true or false"
        )
    return "mdy" if second.max() > 12 else "dmy"


def _read_dates(cells: pd.Series, order: str) -> Array:
    def year_first(date: re.Match[str]) -> str:
        year, month, day = (date.group(1, 3, 4)[order.index(part)] for part in "ymd")
        century = "" if len(year) == 4 else "19" if int(year) >= 69 else "20"
        return f"{century}{year:0>2}-{month:0>2}-{day:0>2}"

    cells = cells.str.replace(_DATE + ",?", year_first, regex=True).str.normalize("NFKC")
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


def time_reader(chunks: Chunks, delimiter: str, day_first: bool | None) -> Reader:
    """For numbers or written dates. It gives numbers that sort as the times do, and NaN for others."""
    sample = next((cells[cells != ""][:1000] for cells in chunks() if any(cells)), pd.Series([""]))
    is_packed = (
        sample.str.fullmatch(_PACKED_DAY_MONTH).all() and not sample.str.match(_PACKED_YEAR_FIRST).all()
    )
    is_packed = is_packed and all(cells.str.fullmatch(f"({_PACKED_DAY_MONTH})?").all() for cells in chunks())
    if not is_packed and sample.str.contains(_WRITTEN).mean() <= 0.5:
        return number_reader(chunks, delimiter)

    def spelt_out(cells: pd.Series) -> pd.Series:
        return cells.str.replace(f"^{_PACKED_DAY_MONTH}$", r"\1/\2/\3 \4", regex=True) if is_packed else cells

    dates = (spelt_out(cells).str.extract(_DATE).dropna().drop_duplicates() for cells in chunks())
    order = _order_of(pd.concat(dates, ignore_index=True), day_first)
    return lambda cells: _read_dates(spelt_out(cells), order)
