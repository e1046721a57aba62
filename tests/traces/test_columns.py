"""Which columns of a log are taken, in which order its rows are put, and how quoting is read."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from csn_gym.traces.reader import read_log

_rng = np.random.default_rng(0)
N = 120
ITEMS = _rng.integers(9, size=N)
USERS = _rng.integers(12, size=N)
MOMENTS = [datetime(2023, 12, 28) + timedelta(hours=7 * n, minutes=n % 50) for n in range(N)]


@pytest.fixture
def read(tmp_path):
    def read(header, row, order=range(N), spec=None):
        """`row` has the item i, the user u, the moment d, and the row's number n."""
        lines = [row(n) if callable(row) else line(row, n) for n in order]
        (tmp_path / "log").write_text("\n".join([header] * bool(header) + lines) + "\n")
        return read_log(tmp_path / "log", spec, None, None)

    return read


def line(form, n):
    moment = MOMENTS[n]
    seconds = int((moment - datetime(2023, 12, 28)).total_seconds())
    parts = {"day": seconds // 86400, "of_day": seconds % 86400, "s": seconds, "t": 1_700_000_000 + seconds}
    return form.format(i=ITEMS[n], u=USERS[n], d=moment, n=n, r=(n * 7) % 10, **parts)


def is_right(log, users=False):
    same_users = not users or log.users.tolist() == pd.factorize(USERS)[0].tolist()
    return log.items.tolist() == pd.factorize(ITEMS)[0].tolist() and same_users and not log.dropped


SHUFFLED = _rng.permutation(N)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("timestamp,cacheKey,clientId", "{t},k{i},{u}"),
        ("userID,artistID,ts", "{u},{i},{t}"),
        ("userid,artistid,played_at", "{u},{i},{d}"),
        ("review_id,user_id,business_id,stars,date", "r{n},{u},b{i},4,{d}"),
        ("id,member_id,book_id,category_id,release_date,loan_time", "{n},{u},{i},{r},200{i}-01-01,{d}"),
        (
            "time_local,remote_addr,remote_user,host,request_uri,request_time",
            "{d},10.0.0.{u},-,a.org,/{i},0.{r}",
        ),
        ("EdgeStartTimestamp,ClientIP,ClientRequestHost,ClientRequestURI,RayID", "{t},1.1.1.{u},a,/{i},x{n}"),
        ("time,timestamp,remote_host,url", "0.{r},{t},pc{u}.example,/{i}"),
    ],
)
def test_the_columns_are_told_by_their_words_and_values(header, row, read):
    log = read(header, row, SHUFFLED)
    assert is_right(log, users=True)
    assert log.doubts == []


def test_the_served_host_of_a_json_log_is_not_its_user(read):
    def record(n):
        return json.dumps({"host": "a.org", "uri": f"/{ITEMS[n]}", "remote_addr": f"10.0.0.{USERS[n]}"})

    assert is_right(read("", record), users=True)


def test_two_columns_that_could_be_the_item_are_asked_about(read):
    with pytest.raises(ValueError, match=r"artistID.*tagID.*trace_columns"):
        read("userID,artistID,tagID", "{u},{i},{r}")
    assert is_right(read("userID,artistID,tagID", "{u},{i},{r}", spec="item=artistID"), users=True)


@pytest.mark.parametrize(
    ("header", "row", "said"),
    [
        ("host,url", "cdn{i}.example,/{i}", "'host' may be the user"),
        ("peer,url", "10.0.0.{u},/{i}", "'peer' may be the user"),
        ("month,day,time,url", "{d:%m,%d,%H:%M},/{i}", "no year"),
    ],
)
def test_a_doubt_is_refused_until_the_user_settles_it(header, row, said, read):
    with pytest.raises(ValueError, match=f"{said}.*trace_columns"):
        read(header, row)
    if "year" in said:  # Nothing can put these rows in their true order.
        assert len(read(header, row, spec="time=").items) == len(ITEMS)
    else:
        assert is_right(read(header, row, spec="user=1"))


def test_a_request_time_without_dates_may_be_a_duration(read):
    with pytest.raises(ValueError, match=r"'request_time' may be the time.*time= for none"):
        read("url,request_time", "/{i},0.{r}")
    assert is_right(read("url,request_time", "/{i},0.{r}", spec="time="))


def test_a_log_that_is_sorted_by_user_keeps_its_users(read):
    log = read("member_id,item", lambda n: f"{n // 400},{n % 9}", range(800))
    assert np.bincount(log.users).tolist() == [400, 400]


def test_a_column_of_counts_is_pointed_out(read, caplog):
    read("key,op_count", "{i},{r}")
    assert "'op_count' suggests that a row stands for several requests" in caplog.text


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,time", "{d:%Y%m%d,%H%M%S}"),
        ("date,time", "{d:%Y-%m-%d},{d.hour}{d:%M}"),
        ("date,time", "{d:%d%m%Y,%H:%M}"),
        ("date,time", "{d:%d.%m.%Y},{of_day}000"),
        ("event_date,event_time", "{d:%Y/%m/%d,%I:%M %p}"),
        ("day,time", "{day},{of_day}"),
        ("day,time", "{day},{of_day}000"),
        ("day,time", "{day},{d:%H:%M}"),
        ("day,time", "{d:%w},{s}"),
        ("date,hour,minute", "{d:%Y-%m-%d,%H,%M}"),
        ("year,month,day,time", "{d:%Y,%b,%d,%H%M}"),
        ("time", "{d:%y-%m-%d %H:%M}"),
        ("time", "{d:%Y%m%dT%H%M%S}"),
        ("time", "{d:%Y.%m.%d %H:%M}"),
        ("time", "{d:%d%m%Y%H%M%S}"),
    ],
)
def test_any_spelling_of_date_and_time_gives_the_true_order(header, row, read):
    log = read(f"{header},item", row + ",{i}", SHUFFLED)
    assert is_right(log)
    assert log.doubts == []


@pytest.mark.parametrize("every_day", [True, False])
def test_a_w3c_log_takes_its_days_from_its_date_lines(every_day, read):
    def row(n):
        new_day = n and every_day and MOMENTS[n].day != MOMENTS[n - 1].day
        return line("#Date: {d:%d-%b-%Y} 00:00:00\n" * new_day + "{d:%H:%M:%S} 10.0.0.{u} /{i}", n)

    assert is_right(read("#Date: 2023-12-28 00:00:00\n#Fields: time c-ip cs-uri", row), users=True)


def texts(form, odd, usual="short clip"):
    return lambda n: line(form, n) + odd.get(n, usual)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("item,time,note", texts("{i},{t},", {0: '"a user had time for this video"'})),
        ("item,time,note", texts("{i},{t},", {4: '"a user video"'}, '"a short clip"')),
        ("item,time,note", texts("{i},{t},", {}, "user time video")),
        ("item,time,note", texts("{i},{t},", {9: '"one, two, three\nfour, five, ""six"", seven"'})),
        ("item,time,note", texts("{i},{t},", {9: '"' + "long, " * 50_000 + '"'})),
        ("item,time,note", texts("{i},{t},", {9: 'a 12" single'})),
        ("item\ttime\tnote", texts("{i}\t{t}\t", {9: '"Half a title'})),
        ("item\ttime\tnote", texts("{i}\t{t}\t", {9: '"Half', 10: 'a 12"', 50: '"Two', 55: '"More" of it'})),
        ("item\ttime\tnote", texts("{i}\t{t}\t", {9: '"two\nlines\twith a tab"'})),
        ("", lambda n: "video" if ITEMS[n] == ITEMS[8] else f"clip{ITEMS[n]}"),
        ("", lambda n: line("{t},u{u},", n) + ("video" if ITEMS[n] == ITEMS[0] else f"clip{ITEMS[n]}")),
    ],
)
def test_no_text_in_a_row_hides_other_rows(header, row, read):
    assert is_right(read(header, row))


def test_the_trace_command_takes_settings_as_the_benchmark_does(read, cli):
    read("item", "{i}")
    settings = ["n_files=5", "slots_per_block=1", "blocks_per_episode=2"]
    outputs = [
        cli("trace", *arguments)
        for arguments in (
            ["log", "--set", *settings],
            ["--set", *settings, "log"],
            ["--set", settings[0], "log", "--set", *settings[1:]],
            ["--set", "trace=log", *settings],
        )
    ]
    assert outputs == [(0, outputs[0][1], "")] * 4


REPORT = "Report{0}requests\nMade by{0}Anna\nDate{0}2024-01-31\nSite{0}Nord\n"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (REPORT.format(",") + "item,time", "{i},{t}"),
        (REPORT.format("\t") + "title", "/v/{i}.mp4"),
        ("item,time,updated", "{i},{t},yes"),
        ("", "Anna {u}::{i}::4::{t}"),
    ],
)
def test_titles_and_other_text_are_not_taken_for_requests(header, row, read):
    assert is_right(read(header, row, SHUFFLED if "{t}" in row else range(N)))


def test_rows_whose_cells_may_have_shifted_are_refused(read):
    with pytest.raises(ValueError, match="too few fields"):
        read("note user item", lambda n: line("ok {u} {i}" if n % 3 else " {u} {i}", n))
    with pytest.raises(ValueError, match="unclear which of the columns"):
        read("url\t", "/{i}\t{n}")
