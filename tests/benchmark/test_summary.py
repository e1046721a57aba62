"""Intervals, tables and the report."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import stored
from scipy import stats

from csn_gym.benchmark import summarize

pytestmark = pytest.mark.draws


def test_the_command_writes_tables_a_plot_and_a_report(cli, small_flags, tmp_path):
    status, output, _ = cli("benchmark", *small_flags, "--seeds", "3", "5-6", "--out", "out")
    results = pd.read_csv("out/results.csv")
    assert status == 0
    assert "vs optimizer" in output
    assert results.groupby(["policy", "seed", "block"]).size().tolist() == [1] * 4 * 3 * 3
    assert results.power_w.to_numpy() == pytest.approx(results.edge_power_w + results.fronthaul_power_w)
    assert (tmp_path / "out/power.png").read_bytes().startswith(b"\x89PNG")
    assert "http" not in (tmp_path / "out/report.html").read_text().split("base64")[0]
    record = json.loads((tmp_path / "out/benchmark.json").read_text())
    assert (record["format_version"], record["seeds"], record["configs"][0]["n_files"]) == (2, [3, 5, 6], 20)


def test_intervals_are_those_of_a_paired_t_test(bench):
    results = bench(["uc", "optimizer"], range(6))
    means = results.groupby(["policy", "seed"]).power_w.mean()
    low, high = stats.ttest_rel(means["uc"], means["optimizer"]).confidence_interval()
    row = summarize(results).iloc[0]
    assert (row.difference_w - row.difference_ci_w, row.difference_w + row.difference_ci_w) == pytest.approx(
        (low, high)
    )
    assert row.ratio == pytest.approx(means["uc"].mean() / means["optimizer"].mean())


def test_users_text_stays_text(bench, small, tmp_path):
    trace = tmp_path / "<img src=x>.csv"
    trace.write_text("\n".join(str(i % 20) for i in range(200)))
    names = ["=1+1", "<script>alert(1)</script>", r"$\bad$", "@名前"]
    bench(dict.fromkeys(names, "uc"), [0], settings=small | {"trace": trace}, out=tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<img src=x" not in page
    assert "&lt;script&gt;" in page
    for table in ("results.csv", "summary.csv"):
        assert list(pd.read_csv(tmp_path / "out" / table).policy.unique()) == ["'=1+1", *names[1:3], "'@名前"]


def test_the_interval_of_a_ratio_is_the_delta_methods_and_covers_the_truth():
    rng, shape = np.random.default_rng(0), (400, 10)
    base = rng.lognormal(2, 0.3, shape)
    own = 0.9 * base + rng.normal(0, 0.5, shape)
    index = pd.MultiIndex.from_product(
        [["a", "optimizer"], *map(range, shape)], names=["policy", "trial", "seed"]
    )
    rows = pd.DataFrame({"power_w": np.ravel([own, base])}, index).reset_index()[
        ["trial", "policy", "seed", "power_w"]
    ]
    summary = summarize(rows).query("policy == 'a'")
    gradient = np.array([1, -own[0].mean() / base[0].mean()]) / base[0].mean()
    error = np.sqrt(gradient @ np.cov(own[0], base[0]) @ gradient / 10)
    assert summary.ratio_ci.iloc[0] == pytest.approx(stats.t.ppf(0.975, 9) * error)
    assert ((summary.ratio - 0.9).abs() < summary.ratio_ci).mean() == pytest.approx(0.95, abs=0.03)


def test_policies_can_be_compared_on_another_metric_and_are_marked(cli, small_flags, tmp_path):
    flags = [
        "--metric",
        "fronthaul_bps",
        "--reference",
        "uc",
        "--policies",
        "uc",
        "lru",
        "gac",
        "--out",
        "out",
    ]
    status, output, _ = cli("benchmark", *small_flags, *flags)
    summary, means = (
        pd.read_csv("out/summary.csv"),
        stored("out").groupby("policy", sort=False).fronthaul_bps.mean(),
    )
    assert status == 0
    assert summary.ratio.tolist() == pytest.approx((means / means["uc"]).tolist())
    assert summary[["sees_future", "within_block"]].to_numpy().tolist() == [[0, 0], [0, 1], [1, 0]]
    for text in (output, (tmp_path / "out/report.html").read_text(encoding="utf-8").split("<tbody>")[1]):
        assert "per slot" in text
        assert "sees future" in text


def test_a_swept_none_survives_the_csv_file(bench, tmp_path):
    results = bench(["uc", "optimizer"], [0, 1], sweep={"network_seed": [None, 3]}, out=tmp_path)
    again = summarize(pd.read_csv(tmp_path / "results.csv"))
    assert again.ratio.tolist() == pytest.approx(summarize(results).ratio.tolist())
