import gzip
import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from csn_gym import CacheEnv
from csn_gym.baselines import BASELINES
from csn_gym.scoring.loop import run_episode

_rng = np.random.default_rng(0)
# time, user, item, size
ROWS = [
    (1_704_067_200 + 4000 * i, f"u{_rng.integers(9)}", f"café {item}", 1.5 + item)
    for i, item in enumerate(_rng.zipf(1.3, 600) % 25)
]
HEADER = "time,user,item,size"


def text(header=HEADER, delimiter=",", time=str, size=str, rows=ROWS):
    lines = [delimiter.join([time(t), user, item, size(s)]) for t, user, item, s in rows]
    return "\n".join([header.replace(",", delimiter)] * bool(header) + lines) + "\n"


def written(style):
    return lambda seconds: datetime.fromtimestamp(seconds, UTC).strftime(style)


@pytest.fixture
def make(tmp_path, small):
    def make(content, **keywords):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return CacheEnv(**small | keywords, trace=path)

    return make


def episode(env, seed=0):
    return np.array([env.reset(seed=seed)[0], *(env.step(np.zeros(60))[0] for _ in range(3))])


VARIANTS = {
    "tabs": text(delimiter="\t"),
    "colons": text(delimiter="::"),
    "bars": text(delimiter="|"),
    "padded": text(delimiter=" , "),
    "gzip": gzip.compress(text().encode()),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(delimiter="\t").encode("utf-16"),
    "utf-16 without a bom": text().encode("utf-16-be"),
    "cp1252": text().encode("cp1252"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "decimal commas": text(delimiter=";", size=lambda s: str(s).replace(".", ",")),
    "thousands": text(size=lambda s: f'"{s * 1e5:,.0f}"'),
    "no-break spaces": text().replace("café ", "café\u00a0", 300),
    "full-width digits": text(size=lambda s: str(s).replace("5", "\uff15")),
    "title": "Requests, January\n\n" + text(),
    "sep line": "sep=;\n" + text(delimiter=";"),
    "blank rows": text().replace("\n", "\n\n,,,\n"),
    "trailing delimiter": text().replace("\n", ",\n"),
    "other names": text("Timestamp,User ID,movieId,Size (bytes)"),
    "split date": text("Date,Time,user,item,size", time=written("%Y-%m-%d,%H:%M:%S")),
    "reversed": text(rows=ROWS[::-1]),
    "joined files": text(rows=ROWS[:300]) + text(rows=ROWS[300:]),
    "milliseconds": text(time=lambda t: str(1000 * t)),
    **{
        style: text(time=written(style), rows=ROWS[::-1])
        for style in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%d/%m/%Y %H:%M",
            "%m/%d/%y %I:%M %p",
            "%d.%m.%Y %H:%M",
            "%d %b %Y %H:%M",
            "[%d/%b/%Y:%H:%M:%S +0000]",
        )
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_gives_the_clean_episode(name, make):
    assert np.array_equal(episode(make(VARIANTS[name])), episode(make(text())))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("a,b,c,d", "time=A,user=b,item=c,size=d"),
        ("", "time=1,user=2,item=3,size=4"),
        ("time,user,c,size", "item=3"),
    ],
)
def test_columns_named_by_the_user(header, columns, make):
    assert np.array_equal(episode(make(text(header), trace_columns=columns)), episode(make(text())))


@pytest.mark.parametrize("line", ["{n}::{item}::7::{time}", "{n}\t{item}\t4.5\t{time}", "{time},u{n},{item}"])
def test_files_without_a_header(line, make):
    content = "\n".join(line.format(time=t, n=user[1:], item=item) for t, user, item, _ in ROWS[::-1])
    assert np.array_equal(episode(make(content)), episode(make(text(), trace_columns="size=")))


def test_items_alone_are_dealt_to_the_users_in_turn(make):
    env = make("\n".join(str(i % 20) for i in range(200)))
    env.reset(seed=0)
    files = env.last_block.requests.ravel()
    assert sorted(files[:20]) == list(range(20)) != list(files[:20])
    assert np.array_equal(files[:20], files[20:])


def test_blocks_hold_the_librarys_rows_in_time_order(make):
    env = make(text(), slots_per_block=7, blocks_per_episode=1, trace_foresight=True)
    replay = env.replay
    counts = np.unique([item for _, _, item, _ in ROWS], return_counts=True)[1]
    assert np.bincount(replay.ranks).tolist() == sorted(counts, reverse=True)[:20]
    for seed in range(10):
        env.reset(seed=seed)
        demand, requests = env.last_block.demand, env.last_block.requests
        rows = slice(*replay.starts[demand.block : demand.block + 2])
        for k in range(4):
            own = demand.file_of_rank[replay.ranks[rows][replay.users[rows] == k]]
            assert requests[requests[:, k] >= 0, k].tolist() == own.tolist()


def test_parts_of_a_trace_stay_apart(make):
    rows = [
        (t, user, f"{'early' if i < 300 else 'late'} {i % 10}", 1) for i, (t, user, *_) in enumerate(ROWS)
    ]

    def files(part):
        env = make(text(rows=rows), trace_part=part, network_seed=0, trace_foresight=True)
        rates = env.split_observation(np.array([episode(env, seed) for seed in range(8)])).requests
        return set(np.flatnonzero(rates.sum(axis=(0, 1, 2))))

    early, late = files((0, 0.5)), files((0.5, 1))
    assert len(early) == len(late) == 10
    assert not early & late


@pytest.mark.parametrize("fast", [False, True])
def test_every_baseline_runs_on_a_trace_with_idle_users(fast, make):
    env = make(text(rows=[(t, f"u{t % 3}", item, size) for t, _, item, size in ROWS]), fast=fast)
    for policy in BASELINES.values():
        assert all(
            0 < row["power_w"] < 100 and row["outage_rate"] < 0.2 for row in run_episode(env, policy(), 0)
        )


def test_ambiguous_dates_need_the_order(make):
    content = text(time=written("%m/%d/%Y %H:%M"), rows=ROWS[:250])
    with pytest.raises(ValueError, match=r"ambiguous.*trace_day_first"):
        make(content)
    assert np.array_equal(episode(make(content, trace_day_first=False)), episode(make(text(rows=ROWS[:250]))))


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no requests"),
        (text(rows=ROWS[:60]), {}, "too short.*slots_per_block"),
        (text(), {"n_files": 50}, "n_files=25"),
        (text("a,b,c,d"), {}, "unclear.*trace_columns"),
        ("1,2\n3,4\n", {}, "unclear.*trace_columns"),
        (text("time,item,movie,size"), {}, "may be any of"),
        (text(), {"trace_columns": "item=film"}, "no column 'film'"),
        (text(), {"trace_columns": "film"}, "must look like"),
        (text(), {"trace_columns": "item=9"}, "columns 1 to 4"),
        (text(time=lambda t: "soon"), {}, "times cannot be read.*soon"),
        (text(size=lambda s: f"{s} MB"), {}, "sizes cannot be read"),
        (text(size=lambda s: str(s).replace(".", ",")), {}, "quote"),
        (text().replace("café 3", '"café 3', 1), {}, "never closed"),
        (text(delimiter=";", size=lambda s: f"{s * 100:,.0f}"), {}, "thousands"),
        (gzip.compress(text().encode())[:200], {}, "damaged compressed"),
        (b"PK\x03\x04", {}, "spreadsheet"),
        (text(), {"trace_encoding": "klingon"}, "no encoding"),
    ],
    ids=lambda value: "" if len(value) > 40 else str(value),
)
def test_an_unusable_file_names_the_cause(content, keywords, message, make):
    with pytest.raises(ValueError, match=message):
        make(content, **keywords)


def test_the_trace_command_accounts_for_every_row(cli, small_flags, tmp_path):
    (tmp_path / "log.csv").write_text(text() + "never,u1,x,1\n5,u1,,1\n1,2,3,4,5\n", encoding="utf-8")
    status, output, _ = cli("trace", "log.csv", *small_flags)
    assert status == 0
    for part in ("item = 'item'", "603", "1 unreadable time", "1 no item", "1 too many fields", "available"):
        assert part in output


def test_the_library_can_come_from_a_part_that_the_replay_never_enters(make):
    content = "item\n" + "a\nb\n" * 100 + "late\nlate\na\nb\n" * 200
    small = {"n_files": 1, "n_sbs": 1, "slots_per_block": 2}
    assert len(make(content, trace_foresight=True, **small).replay.ranks) == 400
    early = make(content, trace_library_part=(0, 0.2), trace_part=(0.2, 1), **small).replay
    assert (early.n_library_rows, len(early.ranks)) == (300, 200)


def test_grouping_users_by_taste_keeps_what_a_user_says_of_the_item(make):
    rng = np.random.default_rng(0)
    users = rng.integers(400, size=6000)
    items = (rng.zipf(1.5, 6000) + 10 * (users % 2)) % 20
    content = "user,item\n" + "".join(map("{},{}\n".format, users, items))

    def bits(one, other):
        joint = pd.crosstab(one, other, normalize=True).to_numpy()
        return stats.entropy(joint.ravel(), np.outer(joint.sum(axis=1), joint.sum(axis=0)).ravel(), base=2)

    by_load, by_taste = (
        make(content, trace_users=rule, trace_foresight=True).replay for rule in ("load", "taste")
    )
    assert bits(by_load.users, by_load.ranks) < 0.1 * bits(users % 2, items)
    assert bits(by_taste.users, by_taste.ranks) > 0.9 * bits(users % 2, items)
    with pytest.raises(ValueError, match="no user column"):
        make("item\n" + "a\nb\n" * 100, trace_users="taste")


@pytest.mark.parametrize("users_per_pattern", [[3, 2], [1, 4]], ids=str)
def test_patterns_of_unequal_size_each_get_one_taste_for_all_their_users(users_per_pattern, make):
    rng = np.random.default_rng(0)
    users = rng.integers(400, size=6000)
    items = rng.integers(10, size=6000) + 10 * (users % 2)
    content = "user,item\n" + "".join(map("{},{}\n".format, users, items))
    replay = make(
        content, trace_users="taste", users_per_pattern=users_per_pattern, trace_foresight=True
    ).replay
    tastes = [set(users[replay.users == k] % 2) for k in range(5)]
    first, last = tastes[0], tastes[-1]
    assert first ^ last == {0, 1}
    assert tastes == [first] * users_per_pattern[0] + [last] * users_per_pattern[1]


def test_a_benchmark_says_how_much_of_the_log_it_keeps(cli, small_flags, tmp_path, caplog):
    (tmp_path / "log.csv").write_text(
        "item,size\n" + "a,1\nb,1000\n" * 120 + "".join(f"{i},1\n" for i in range(160))
    )
    flags = [
        "--set",
        "trace=log.csv",
        "n_files=2",
        "cache_fraction=0.001",
        "--policies",
        "popular",
        "--out",
        "out",
    ]
    status, output, _ = cli("benchmark", *small_flags, *flags)
    assert status == 0
    assert "byte hits" in output
    assert "keeps 40%" in caplog.text
    assert "keeps 40%" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "out/benchmark.json").read_text())["trace_kept_share"] == [0.4]


@pytest.mark.parametrize("rule", ["load", "taste"])
def test_later_rows_change_nothing_that_is_replayed(rule, make):
    def log(late_seed):
        parts = []
        for start, seed in ((0, 0), (1000, late_seed)):
            rng = np.random.default_rng(seed)
            items = (rng.zipf(1.3, 1000) + 7 * seed) % 40
            parts += zip(
                range(start, start + 1000),
                rng.integers(30, size=1000),
                items,
                items + 1 + 50 * seed,
                strict=True,
            )
        return "time,user,item,size\n" + "".join("{},{},{},{}\n".format(*row) for row in parts)

    def first_half(late_seed, **keywords):
        replay = make(log(late_seed), trace_users=rule, trace_part=(0, 0.5), **keywords).replay
        return replay.ranks.tolist(), replay.users.tolist(), replay.sizes.tolist()

    assert first_half(1) == first_half(2)
    assert first_half(1, trace_foresight=True) != first_half(2, trace_foresight=True)


@pytest.mark.parametrize("nobody", ["NA", "", "null"])
def test_rows_without_a_user_are_no_busy_user(nobody, make):
    rows = [f"{nobody if i % 3 else f'u{i % 31}'},{i % 23}\n" for i in range(1200)]
    loads = np.bincount(make("user,item\n" + "".join(rows)).replay.users)
    assert loads.max() < 1.3 * loads.min()
