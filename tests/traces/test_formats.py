"""Every format of request log, the guesses that are refused, and the limits."""

import bz2
import gzip
import json
import lzma
import struct
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from csn_gym.traces import table
from csn_gym.traces.reader import read_log


def requests(seed, count=60):
    """(time, user, item, size), in the order of the times."""
    rng = np.random.default_rng(seed)
    times, items = 1_600_000_000 + np.cumsum(rng.integers(40_000, size=count)), 100 + rng.zipf(1.5, count) % 9
    return [(int(t), int(rng.integers(7)), int(i), 37 * int(i)) for t, i in zip(times, items, strict=True)]


def lines(form, head=""):
    def write(rows):
        dated = ((t, u, i, s, datetime.fromtimestamp(t, UTC)) for t, u, i, s in rows)
        return (
            head + "".join(form.format(t=t, u=u, i=i, s=s, d=d, v=t % 2) + "\n" for t, u, i, s, d in dated)
        ).encode()

    return write


def parquet(rows):
    frame = pd.DataFrame(rows, columns=["timestamp", "user_id", "item_id", "bytes"])
    return frame.assign(timestamp=pd.to_datetime(frame.timestamp, unit="s", utc=True)).to_parquet()


def oracle(rows):
    return b"".join(struct.pack("<IQIq", t, 2**63 + i, s, -1) for t, _, i, s in rows)


COMMON = '10.0.0.{u} - - [{d:%d/%b/%Y:%H:%M:%S} +0000] "GET /{i} HTTP/1.{v}" 200 {s}'
FORMS = {
    "csv": lines("{t},{u},{i},{s}", "time,user,item,size\n"),
    "split date": lines(
        "{u}\t{i}\t{s}\t{d.day}.0\t{d.month:E}\t{d.year}\t{d.hour}\t{d.minute}\t{d.second}",
        "user\titem\tsize\tdate_day\tdate_month\tdate_year\thour\tminute\tsecond\n",
    ),
    "day first": lines("{d:%d/%m/%Y %H:%M:%S};{u};{i};{s},5", "time;user;item;size\n"),
    "common": lines(COMMON),
    "combined": lines(COMMON + r' "-" "Browser (a \"b\", c)"'),
    "virtual host": lines("example.org:80 " + COMMON + ' "-" "curl" 0.003'),
    "w3c": lines(
        "{d:%Y-%m-%d %H:%M:%S} 10.0.0.{u} /x id={i} {s}",
        "#Version: 1.0\n#Fields: date time c-ip cs-uri-stem cs-uri-query sc-bytes\n",
    ),
    "w3c with quoted strings": lines(
        '{d:%Y-%m-%d %H:%M:%S} "A/5 (X11; ""B"")" 10.0.0.{u} "/my film {i}" {s}',
        "#Version: 1.0\n#Fields: date time cs(User-Agent) c-ip cs-uri sc-bytes\n",
    ),
    "json lines": lines('{{"ts": {t}.25, "user": {{"id": {u}}}, "url": "/{i}", "size": {s}, "tags": []}}'),
    "parquet": parquet,
    "time id size": lines("{t} {i} {s}"),
    "time id size and more": lines("{t} k{i} {s} 3 {v}"),
    "oracle": oracle,
    "oracle in zstd": lambda rows: (
        zstandard.compress(oracle(rows[:9])) + zstandard.compress(oracle(rows[9:]))
    ),
    "common in bzip2": lambda rows: bz2.compress(lines(COMMON)(rows)),
    "common in xz": lambda rows: lzma.compress(lines(COMMON)(rows)),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log"

    def read(content, spec=None):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, spec, None, None)

    return read


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([7, 100_000]))
def test_one_log_reads_alike_in_every_form_and_in_any_chunks(read, seed, chunk_rows):
    rows = requests(seed)
    _, users, items, sizes = map(np.array, zip(*rows, strict=True))
    for name, write in FORMS.items():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(table, "CHUNK_ROWS", chunk_rows)
            log = read(write(rows[30:] + rows[:30]))
        assert (log.dropped, log.doubts) == ({}, []), name
        assert log.items.tolist() == pd.factorize(items)[0].tolist(), name
        assert log.sizes.astype(int).tolist() == sizes.tolist(), name
        assert log.users is None or log.users.tolist() == pd.factorize(users)[0].tolist(), name
        assert (log.users is None) == name.startswith(("time id", "oracle")), name


def damages(content):
    """Each damaged content, and whether all its rows are still there."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        at, cut = rng.integers(len(content)), rng.integers(200)
        yield content[:at] + rng.bytes(4) + content[at + cut :], False
        yield content[:at] + rng.bytes(4) + content[at:], True
    in_a_row = content.rfind(b"\n", 0, len(content) // 2) + 2
    for noise in (b"x", b",,;;\t\t", b" x ", b'"'):
        yield content[:in_a_row] + noise + content[in_a_row:], True


@pytest.mark.parametrize("name", FORMS)
def test_damage_gives_a_log_or_one_line(read, name):
    for content, has_every_row in damages(FORMS[name](requests(0, 25))):
        try:
            log = read(content)
        except ValueError as error:
            assert str(error).startswith("trace ")
            assert "\n" not in str(error)
        else:
            assert 0 < len(log.items) <= 26  # A damaged header may count as a row.
            assert not has_every_row or len(log.items) + sum(log.dropped.values()) >= 25, content


@pytest.mark.parametrize("spec", [None, "item=6,time=4,user=1", "item=url"])
def test_only_the_cut_line_of_a_web_log_is_lost(spec, read):
    rows = FORMS["combined"](requests(0)).splitlines()
    log = read(b"\n".join([*rows[:9], rows[9][:-8], *rows[10:]]), spec)
    assert (len(log.items), log.dropped) == (59, {"cut or malformed": 1})
    assert log.items.max() + 1 == len({row[2] for row in requests(0)})


@pytest.mark.parametrize(
    "form", ["B00000{i:04},A1B2C3D4E5{u},5.0,{t}", "A1B2C3D4E5{u},B00000{i:04},5.0,{t}", "x{i},user{u},4,{t}"]
)
def test_ratings_are_read_in_either_order(form, read):
    log, clean = read(lines(form)(requests(1))), read(FORMS["csv"](requests(1)))
    assert (log.items.tolist(), log.users.tolist()) == (clean.items.tolist(), clean.users.tolist())


@pytest.mark.parametrize(
    ("form", "spec"),
    [("{u}\t{i}\t3\t{t}", "item=2"), ("{i},{u},3,{t}", "item=1"), ("{i},{u},3,{t}", "user=2")],
)
def test_naming_one_column_keeps_the_others(form, spec, read):
    log, clean = read(lines(form)(requests(2)[::-1]), spec), read(FORMS["csv"](requests(2)))
    assert (log.items.tolist(), log.users.tolist()) == (clean.items.tolist(), clean.users.tolist())


@pytest.mark.parametrize(
    ("form", "head", "doubt"),
    [
        ("{i},{t}", "item,seen\n", "'seen' may be the time"),
        ("{i},{d.day}", "item,day\n", "day of the month"),
        ("{i},{d:%H:%M}", "item,time\n", "has no date"),
        ("p{u} q{i}", "", "each whole line"),
    ],
)
def test_a_doubt_is_refused_with_its_keyword(form, head, doubt, read):
    with pytest.raises(ValueError, match=f"{doubt}.*trace_columns"):
        read(lines(form, head)(requests(3)))


def test_ratings_of_plain_numbers_are_in_the_order_of_movielens(read, caplog):
    log = read(lines("{u},{i},3,{t}")(requests(3)))
    assert log.items.tolist() == read(FORMS["csv"](requests(3))).items.tolist()
    assert "taken as MovieLens" in caplog.text


def test_words_in_a_cell_are_no_header_of_spaces(read):
    rows = [f"/r{n};{'user time' if n == 5 else 'video'};the video {n % 3}\n" for n in range(30)]
    assert read("referer;note;title\n" + "".join(rows)).items.tolist() == [0, 1, 2] * 10


def test_the_first_of_several_numbers_can_be_the_item(read):
    assert read("".join(f"{n % 3} {n}\n" for n in range(30)), "item=1").items.tolist() == [0, 1, 2] * 10


def tar():
    return bytes(257).replace(b"\0", b"a", 5) + b"ustar\0" + bytes(800)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("{d:%b %d %H:%M:%S} server{u} sent file {i}")(requests(0)), "several columns.*trace_columns"),
        (lines("{t},{u},{i}", "id,user,thing\n")(requests(0)), "nearly every row"),
        (lines("P{u},C{i},{t}", "name,code,time\n")(requests(0)), "'code' may be the item"),
        (lines("{i},{d.day},{d.month}", "item,day,month\n")(requests(0)), "no year"),
        (lines("p{v},q{i},4,{t}")(requests(0)), "unclear"),
        (lines("{u} {i} {v}")(sorted(requests(0), key=lambda row: row[1])), "several columns"),
        (lines("{u} f{i}", "Export of video requests\n")(requests(0)), "several columns"),
        (lines("{t}.123 5 10.0.0.{u} TCP_MISS/200 {s} GET /{i} -")(requests(0)), "Squid.*item=7"),
        (json.dumps([{"item": 1}] * 9, indent=1), "JSON Lines"),
        ("<?xml version='1.0'?><a/>", "XML"),
        (b"SQLite format 3\0\4\0\1\1", "database"),
        (gzip.compress(tar()), "archive"),
        (bytes(range(256)) * 9, "binary"),
        (FORMS["oracle in zstd"](requests(0))[:-5], "damaged compressed"),
        (parquet(requests(0))[:-50], "damaged.*Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_cannot_be_read_rightly_is_refused_by_its_name(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_limits_are_stated_and_met_without_reading_it_all(read, monkeypatch):
    with pytest.raises(ValueError, match="line past the limit of 1,000,000"):
        read(gzip.compress(b"a" * 10**6) * 500)
    with pytest.raises(ValueError, match=r"about .* rows, past the limit of 40,000,000"):
        read(gzip.compress(b"a\n" * 10**6) * 1000)
    monkeypatch.setattr(table, "MOST_ROWS", 55)
    with pytest.raises(ValueError, match="too many rows"):
        read(FORMS["csv"](requests(0)))


@pytest.mark.parametrize("mark", ["#fields", "#", "#Columns:"])
def test_a_mark_before_a_header_is_no_column(mark, tmp_path):
    lines = [f"{mark}\tts\thost\turi\treferrer", "#types\ttime\taddr\tstring\tstring"]
    lines += [f"{1700000000 + i}.5\t192.0.2.{i % 4}\t/clip/{i % 23}\t/page/{i % 7}" for i in range(200)]
    (tmp_path / "http.log").write_text("\n".join([*lines, "#close\t2023"]) + "\n")
    log = read_log(tmp_path / "http.log", "item=uri,user=host,time=ts", None, None)
    assert (len(log.items), len(set(log.items)), len(set(log.users))) == (200, 23, 4)


@pytest.mark.parametrize(
    "encoding", ["shift_jis", "gbk", "cp1251", "utf-16-be", "utf-16", "utf-32", "utf-8-sig"]
)
def test_names_stay_apart_in_any_encoding(encoding, read):
    names = ["Сталкер", "Зеркало", "Солярис"]
    log = read(("item\n" + "".join(f"{names[i % 3]}\n" for i in range(30))).encode(encoding))
    assert log.items.tolist() == [0, 1, 2] * 10
