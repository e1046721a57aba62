"""Means and 95% intervals. The seed is the unit: the blocks of one episode are not independent."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from csn_gym._util.checks import choice
from csn_gym.baselines import BASELINES
from csn_gym.plotting.comparison import privileges
from csn_gym.scoring.loop import MARKS
from csn_gym.simulation.accounting import INFO_SCALARS, TOTALS

MEASURES = ("power_w", *INFO_SCALARS, "decision_s")
COLUMNS = ("policy", "seed", "block", *MEASURES, *MARKS, *TOTALS)
# A share is a mean over the blocks, each weighted by what it is a share of.
WEIGHTS = {"outage_rate": "requests", "hit_rate": "served_requests", "byte_hit_rate": "served_size"}


def sweep_keys(frame: pd.DataFrame) -> list[str]:
    """The swept keywords: the columns before `policy`."""
    return list(frame.columns[: frame.columns.get_loc("policy")])


def interval_column(metric: str) -> str:
    return "power_ci_w" if metric == "power_w" else f"{metric}_ci"


def half_width(values: pd.Series) -> float:
    """Of Student's 95% interval for the mean; NaN for fewer than two values."""
    return float(stdtrit(values.count() - 1, 0.975) * values.sem()) if values.count() > 1 else np.nan


def episode_means(rows: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
    """One row for each seed. Their mean is that of all blocks, and for a share, the share of all requests.

    A seed's value of a share is its part in the error of the pooled share, by the delta method. Where all
    seeds weigh the same, that is its own share. Rows from before release 0.5 have no weights.
    """
    means = rows.groupby("seed", sort=False)[measures].mean()
    for name, total in WEIGHTS.items():
        if name in measures and total in rows and rows[total].notna().all() and rows[total].any():
            weights = rows[total] / rows[total].mean()
            pooled = (rows[name] * weights).mean()
            means[name] = pooled + ((rows[name] - pooled) * weights).groupby(rows.seed).mean()
    return means


def _marks(policy: str, rows: pd.DataFrame) -> dict[str, bool]:
    """Results from release 0.1 have no marks, but those of a built-in policy are known."""
    known = BASELINES.get(policy)
    usual = getattr(known, "sees_future", False), hasattr(known, "after_slot")
    return {
        mark: bool(rows[mark].max()) if mark in rows and rows[mark].notna().any() else default
        for mark, default in zip(MARKS, usual, strict=True)
    }


def summarize(results: pd.DataFrame, reference: str = "optimizer", metric: str = "power_w") -> pd.DataFrame:
    """One row for each setting and policy of `run`'s results, or of a results.csv.

    Args:
        results: One row per block.
        reference: The policy with which the others are compared.
        metric: The column on which they are compared.

    Returns:
        The means, and beside them: `power_ci_w`, half the 95% interval over seeds; `difference_w`
        and `difference_ci_w`, from `reference` on the seeds that both ran; and `ratio`, of the two
        means on those seeds, with `ratio_ci` by the delta method. For another metric, the first
        three are called `<metric>_ci`, `difference` and `difference_ci`.

    Example:
        >>> results = pd.DataFrame({"policy": ["optimizer", "mine"], "seed": 0, "power_w": [8.0, 6.0]})
        >>> summarize(results).ratio.tolist()
        [1.0, 0.75]
    """
    keys = sweep_keys(results)
    unit = "_w" if metric == "power_w" else ""
    measures = [name for name in dict.fromkeys([*MEASURES, metric]) if name in results]
    choice("metric", metric, measures)
    rows = []
    # pandas reads a swept None back as NaN, and would drop it.
    for _, setting in results.groupby(keys, sort=False, dropna=False) if keys else [((), results)]:
        base = episode_means(setting[setting.policy == reference], [metric])[metric]
        for policy, own in setting.groupby("policy", sort=False, dropna=False):
            episodes = episode_means(own, measures)
            pairs = pd.DataFrame({"own": episodes[metric], "base": base}).dropna()
            scale = pairs.base.mean() or np.nan
            ratio = pairs.own.mean() / scale
            rows.append(
                {
                    **{key: own[key].iloc[0] for key in (*keys, "policy")},
                    "seeds": len(episodes),
                    **episodes.mean(skipna=False),
                    interval_column(metric): half_width(episodes[metric]),
                    f"difference{unit}": (pairs.own - pairs.base).mean(),
                    f"difference_ci{unit}": half_width(pairs.own - pairs.base),
                    "ratio": ratio,
                    "ratio_ci": half_width(pairs.own - ratio * pairs.base) / scale,
                    **_marks(str(policy), own),
                }
            )
    return pd.DataFrame(rows)


def with_interval(means: pd.Series, halves: pd.Series, style: str) -> list[str]:
    """Each mean as text, with half of its interval where it has one."""
    texts = []
    for mean, half in zip(means, halves, strict=True):
        interval = "" if pd.isna(half) else f" ± {half:{style.lstrip('+')}}"
        texts.append("" if pd.isna(mean) else format(mean, style) + interval)
    return texts


def readable(summary: pd.DataFrame, reference: str = "optimizer", metric: str = "power_w") -> pd.DataFrame:
    """A summary as text, for the terminal and the report."""
    table = summary[[*sweep_keys(summary), "policy"]].astype(str)
    table["privilege"] = privileges(summary)
    table["seeds"] = summary.seeds.astype(str)
    name, unit, style = ("power W", "_w", ".2f") if metric == "power_w" else (metric, "", ".4g")
    table[name] = with_interval(summary[metric], summary[interval_column(metric)], style)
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
    table["outage"] = summary.outage_rate.map("{:.2%}".format)
    table["decision ms"] = (1000 * summary.decision_s).map("{:.2f}".format)
    return table
