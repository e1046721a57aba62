"""Tell a request log's format from its content, and read it into numbered items and users."""

import logging
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from csn_gym._util.text import Head, encoding_of, whole_lines
from csn_gym.traces.formats import common_log, delimited, json_lines, oracle_general, parquet, w3c
from csn_gym.traces.log import Log
from csn_gym.traces.roles import parse_spec
from csn_gym.traces.table import Table, check_length

_TEXT_FORMATS = (json_lines, w3c, common_log)
_REFUSED = {
    r'\s*(\[\s*[{\[]|\{\s*\n\s*"|\{\s*"[^"\n]*"\s*:\s*[\[{]\s*\n)': "one JSON document: use JSON Lines",
    r"\s*<(\?xml|!doctype|html)": "XML or HTML: save it as CSV",
    r"version https://git-lfs": "a Git LFS pointer: fetch the file itself",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an old Excel spreadsheet",
    b"SQLite format 3": "an SQLite database",
    b"%PDF-": "a PDF document",
}
_SQUID = re.compile(r"\d{9,10}\.\d{3} +\d+ \S+ \w+/\d{3} \d+ [A-Z]+ ")


def _read_text(runs: Iterator[str], named: dict[str, str]) -> Table:
    start = ""
    for run in runs:
        if len(start := start + run) > delimited.SAMPLE_CHARACTERS:
            break
    first = [line for line in start.split("\n", 1000)[:1000] if line.strip() and len(line) < 10**5][:50]
    for pattern, what in _REFUSED.items():
        if re.match(pattern, start[:1000], re.IGNORECASE):
            raise ValueError(f"it is {what}")
    if first and _SQUID.match(first[0]) and "item" not in named:
        raise ValueError("it is a Squid access log: set trace_columns to time=1,user=3,size=5,item=7")
    for form in _TEXT_FORMATS:
        if form.recognises(first):
            lines = (line for run in chain([start], runs) for line in run.split("\n") if line.strip())
            return form.read(lines, named)
    return delimited.read(start, runs, named)


def _read(path: Path, named: dict[str, str], encoding: str | None) -> Table:
    head = Head.of(path)
    for magic in filter(head.data.startswith, _NOT_TEXT):
        raise ValueError(f"it is {_NOT_TEXT[magic]}: unpack it, or save it as text")
    if parquet.recognises(head.data):
        return parquet.read(path, named)
    if oracle_general.recognises(head.data):
        check_length(head.total_bytes / oracle_general.RECORD.itemsize, estimated=True)
        return oracle_general.read(path, named)
    n_lines = max(head.data.count(b"\n"), head.data.count(b"\r"))
    check_length(n_lines * head.total_bytes / max(len(head.data), 1), estimated=True)
    encoding = encoding or encoding_of(head.data)
    table = _read_text(whole_lines(path, encoding), named)
    table.form = f"{encoding}, {table.form}"
    return table


def read_log(
    path: Path, spec: str | None, day_first: bool | None, encoding: str | None, na_as_name: bool = False
) -> Log:
    """Raise ValueError, with the cause and the remedy, for a file that is ambiguous or no log."""
    try:
        log = _read(path, parse_spec(spec), encoding).to_log(day_first, na_as_name)
    except MemoryError:
        raise ValueError(f"trace {path}: it does not fit this machine's memory: keep a part of it") from None
    except ValueError as error:
        raise ValueError(f"trace {path}: {' '.join(str(error).split())}") from None
    warn = logging.getLogger("csn_gym").warning
    for reason, count in log.dropped.items():
        warn("trace %s: dropped %d rows: %s", path, count, reason)
    for doubt in log.doubts:
        warn("trace %s: %s.", path, doubt)
    return log
