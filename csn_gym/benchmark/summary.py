"""Means and 95% intervals. The units are seeds and runs: the blocks of one episode are not independent."""

import math

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from csn_gym._util.aliases import Array
from csn_gym._util.checks import choice
from csn_gym.baselines import BASELINES
from csn_gym.plotting.comparison import privileges
from csn_gym.scoring.loop import MARKS
from csn_gym.simulation.accounting import INFO_SCALARS, TOTALS

MEASURES = ("power_w", *INFO_SCALARS, "decision_s")
COLUMNS = ("policy", "seed", "block", *MEASURES, *MARKS, *TOTALS, "run")
MORE_IS_BETTER = ("hit_rate", "byte_hit_rate", "bits_per_joule")
# A share is a mean over the blocks, each weighted by what it is a share of.
WEIGHTS = {"outage_rate": "requests", "hit_rate": "served_requests", "byte_hit_rate": "served_size"}
WEIGHTS |= {"overflow_rate": "fronthaul_bps", "bits_per_joule": "power_w"}


def sweep_keys(frame: pd.DataFrame) -> list[str]:
    """The swept keywords: the columns before `policy`."""
    return list(frame.columns[: frame.columns.get_loc("policy")])


def interval_column(metric: str) -> str:
    return "power_ci_w" if metric == "power_w" else f"{metric}_ci"


def _check_no_block_twice(results: pd.DataFrame) -> None:
    episode = [*sweep_keys(results), "policy", "run", "seed", "block"]
    if set(episode) <= set(results) and (is_repeated := results.duplicated(episode)).any():
        first = results[is_repeated].iloc[0]
        raise ValueError(
            f"the results hold seed {first.seed} of {first.policy!r} more than once, so they cannot be one "
            "run in one setting. Give several trainings as Runs([...]) or number them in the column run, "
            "give other methods other labels, and put a column for each setting before policy"
        )


def usual_reference(results: pd.DataFrame) -> str:
    """The form of the paper's optimizer that `run` chose, or else the one that draws less."""
    forms = "optimizer", "optimizer-periodic"
    present = [name for name in forms if name in set(results.policy)]
    if results.attrs.get("reference") in present:
        return str(results.attrs["reference"])
    return min(present, key=lambda name: results.power_w[results.policy == name].mean(), default=forms[0])


def completed(results: pd.DataFrame) -> pd.DataFrame:
    """With `run`, which a user's own table may lack, and with each block's bits per joule."""
    results = results.reset_index(drop=True)
    results["run"] = results.run.fillna(0) if "run" in results else 0
    _check_no_block_twice(results)
    if "delivered_bps" in results:
        results["bits_per_joule"] = results.delivered_bps / results.power_w.replace(0, np.inf)
    return results


def measures_of(results: pd.DataFrame) -> list[str]:
    """csn-gym's own that the results hold, and after them the user's."""
    others = results.drop(columns=[*sweep_keys(results), *COLUMNS, "stored"], errors="ignore")
    return [*(name for name in MEASURES if name in results), *others.select_dtypes(["number", "bool"])]


def half_width(by_seed: pd.Series, *by_run: pd.Series) -> float:
    """Half of a mean's 95% interval, from its values in each seed and in each run of each method in it.

    These lucks are independent, so Student's half-widths add as squares. One seed gives NaN, and one run 0.
    """
    parts = [by_seed, *(runs for runs in by_run if runs.count() > 1)]
    halves = [stdtrit(part.count() - 1, 0.975) * part.sem() for part in parts]
    return math.hypot(*halves) if by_seed.count() > 1 else np.nan


def _pooled(rows: pd.DataFrame, name: str) -> Array:
    """A value for each block, whose mean is the measure's. For a share, that is the share of all requests.

    A block's value of a share is its part in the error of the pooled share, by the delta method. Where all
    blocks weigh the same, that is its own share. Rows without weights count alike.
    """
    values = rows[name].to_numpy(float)
    if not len(rows) or name not in WEIGHTS or WEIGHTS[name] not in rows:
        return values
    totals = rows[WEIGHTS[name]].to_numpy(float)
    weights = totals / (totals.mean() or 1)
    share = (values * weights).mean()
    return values if np.isnan(share) else share + (values - share) * weights


def outage_of(rows: pd.DataFrame) -> float:
    """The share of all their requests that were not served."""
    return float(pd.Series(_pooled(rows, "outage_rate")).mean()) if "outage_rate" in rows else np.nan


def run_means(rows: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
    """One row for each run and seed, on the seeds that every run has."""
    runs = [rows]
    if rows.run.nunique() > 1:
        rows = rows[rows.groupby("seed").run.transform("nunique") == rows.run.nunique()]
        runs = [own for _, own in rows.groupby("run")] or [rows]
    columns = {name: np.concatenate([_pooled(own, name) for own in runs]) for name in measures}
    episodes = {key: np.concatenate([own[key] for own in runs]) for key in ("run", "seed")}
    return pd.DataFrame(columns).groupby(list(episodes.values())).mean().rename_axis(list(episodes))


def marks_of(policy: str, rows: pd.DataFrame) -> dict[str, bool]:
    """Rows may lack the marks, but those of a built-in policy are known."""
    known = BASELINES.get(policy)
    has_prices = getattr(known, "measured_prices", policy == "pretrained")
    usual = getattr(known, "sees_future", False), hasattr(known, "after_slot"), has_prices
    return {
        mark: bool(rows[mark].max()) if mark in rows and rows[mark].notna().any() else default
        for mark, default in zip(MARKS, usual, strict=True)
    }


def _compared(own: pd.DataFrame, base: pd.DataFrame, is_itself: bool) -> list[float]:
    """The difference and the ratio, each with its half-width, from two tables of seeds by runs."""
    seeds = own.dropna().index.intersection(base.dropna().index)
    own = own.loc[seeds]
    base = base.loc[seeds]

    def of_residual(factor: float) -> float:
        by_run = [] if is_itself else [own.mean(), factor * base.mean()]
        return half_width(own.mean(axis=1) - factor * base.mean(axis=1), *by_run)

    own_mean = own.mean().mean()
    base_mean = base.mean().mean()
    ratio = own_mean / (base_mean or np.nan)
    return [own_mean - base_mean, of_residual(1), ratio, of_residual(ratio) / abs(base_mean or np.nan)]


def summarize(results: pd.DataFrame, reference: str | None = None, metric: str = "power_w") -> pd.DataFrame:
    """One row for each setting and policy of `run`'s results, or of a results.csv.

    Args:
        results: One row per block.
        reference: The policy with which the others are compared. By default it is `optimizer`, or
            `optimizer-periodic` where that is the fair form.
        metric: The column on which they are compared, or `bits_per_joule`.

    Returns:
        The means, and beside them: `power_ci_w`, half the 95% interval over seeds and runs; `difference_w`
        and `difference_ci_w`, from `reference` on the seeds that both ran; and `ratio`, of the two
        means on those seeds, with `ratio_ci` by the delta method. For another metric, the first
        three are called `<metric>_ci`, `difference` and `difference_ci`. `runs` counts a method's
        trainings, whose means go from `run_min` to `run_max`.

    Example:
        >>> results = pd.DataFrame({"policy": ["optimizer", "mine"], "seed": 0, "power_w": [8.0, 6.0]})
        >>> summarize(results).ratio.tolist()
        [1.0, 0.75]
    """
    reference = reference or usual_reference(results)
    results = completed(results)
    keys = sweep_keys(results)
    unit = "_w" if metric == "power_w" else ""
    comparisons = f"difference{unit}", f"difference_ci{unit}", "ratio", "ratio_ci"
    measures = list(dict.fromkeys([*measures_of(results), *{metric} & set(results)]))
    choice("metric", metric, measures)
    rows = []
    # pandas reads a swept None back as NaN, and would drop it.
    for _, setting in results.groupby(keys, sort=False, dropna=False) if keys else [((), results)]:
        base = run_means(setting[setting.policy == reference], [metric])[metric].unstack("run")
        for policy, own in setting.groupby("policy", sort=False, dropna=False):
            episodes = run_means(own, measures)
            table = episodes[metric].unstack("run")
            row = {key: own[key].iloc[0] for key in (*keys, "policy")} | {"seeds": len(table)}
            row |= dict(episodes.mean(skipna=False))
            row[interval_column(metric)] = half_width(table.mean(axis=1), table.mean())
            row |= zip(comparisons, _compared(table, base, policy == reference), strict=True)
            row |= marks_of(str(policy), own)
            runs = table.mean()
            rows.append(row | {"runs": own.run.nunique(), "run_min": runs.min(), "run_max": runs.max()})
    return pd.DataFrame(rows)


def with_interval(means: pd.Series, halves: pd.Series, style: str) -> list[str]:
    """Each mean as text, with half of its interval where it has one."""
    texts = []
    for mean, half in zip(means, halves, strict=True):
        interval = "" if pd.isna(half) else f" ± {half:{style.lstrip('+')}}"
        texts.append("" if pd.isna(mean) else format(mean, style) + interval)
    return texts


def run_ranges(table: pd.DataFrame, style: str) -> dict[str, list[str]]:
    """The column that gives each method's number of runs and their range, if any method has several."""
    texts = []
    for n_runs, least, most in zip(table.runs, table.run_min, table.run_max, strict=True):
        texts.append(f"{n_runs}: {least:{style}} to {most:{style}}" if n_runs > 1 and least <= most else "")
    return {"runs": texts} if any(texts) else {}


def readable(summary: pd.DataFrame, reference: str = "optimizer", metric: str = "power_w") -> pd.DataFrame:
    """A summary as text, for the terminal and the report."""
    table = summary[[*sweep_keys(summary), "policy"]].astype(str)
    table["privilege"] = privileges(summary)
    table["seeds"] = summary.seeds.astype(str)
    name, unit, style = ("power W", "_w", ".2f") if metric == "power_w" else (metric, "", ".4g")
    table[name] = with_interval(summary[metric], summary[interval_column(metric)], style)
    table = table.assign(**run_ranges(summary, style))
    if summary[f"difference{unit}"].notna().any():
        difference = summary[f"difference{unit}"], summary[f"difference_ci{unit}"]
        table[f"vs {reference}{' W' * bool(unit)}"] = with_interval(*difference, "+" + style)
        table["ratio"] = with_interval(summary.ratio, summary.ratio_ci, ".3f")
    for part in ("edge", "fronthaul", "update"):
        if part != "update" or summary.update_power_w.any():
            table[f"{part} W"] = summary[f"{part}_power_w"].map("{:.2f}".format)
    table["hits"] = summary.hit_rate.map("{:.1%}".format)
    if "byte_hit_rate" in summary and ((summary.byte_hit_rate - summary.hit_rate).abs() > 1e-9).any():
        table["byte hits"] = summary.byte_hit_rate.map("{:.1%}".format)
    if "overflow_rate" in summary and summary.overflow_rate.any():
        table["overflow"] = summary.overflow_rate.map("{:.1%}".format)
    table["outage"] = summary.outage_rate.map("{:.2%}".format)
    table["decision ms"] = (1000 * summary.decision_s).map("{:.2f}".format)
    return table
