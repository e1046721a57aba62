"""Means and 95% intervals. The seed is the unit: the blocks of one episode are not independent."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from csn_gym.env import INFO_SCALARS

MEASURES = ("power_w", *INFO_SCALARS, "decision_s")
COLUMNS = ("policy", "seed", "block", *MEASURES)


def sweep_keys(frame: pd.DataFrame) -> list[str]:
    """The swept keywords: the columns before `policy`."""
    return list(frame.columns[: frame.columns.get_loc("policy")])


def half_width(values: pd.Series) -> float:
    """Of Student's 95% interval for the mean; NaN for fewer than two values."""
    return float(stdtrit(len(values) - 1, 0.975) * values.sem()) if len(values) > 1 else np.nan


def summarize(results: pd.DataFrame, reference: str = "optimizer") -> pd.DataFrame:
    """One row for each setting and policy of `run`'s results, or of a results.csv.

    Beside the means: `power_ci_w`, the half-width of the 95% interval over seeds; `difference_w` and
    `difference_ci_w`, against `reference` on the seeds that both ran; and `ratio`, of the two mean
    powers on those seeds, with `ratio_ci` by the delta method.
    """
    keys = sweep_keys(results)
    episodes = results.groupby([*keys, "policy", "seed"], sort=False)[list(MEASURES)].mean().reset_index()
    base = episodes.loc[episodes.policy == reference, [*keys, "seed", "power_w"]]
    episodes = episodes.merge(base.rename(columns={"power_w": "base_w"}), how="left", on=[*keys, "seed"])
    rows = []
    for labels, own in episodes.groupby([*keys, "policy"], sort=False):
        pairs = own.dropna(subset="base_w")
        scale = pairs.base_w.mean() or np.nan
        ratio = pairs.power_w.mean() / scale
        rows.append(
            {
                **dict(zip([*keys, "policy"], labels, strict=True)),
                "seeds": len(own),
                **own[list(MEASURES)].mean(),
                "power_ci_w": half_width(own.power_w),
                "difference_w": (pairs.power_w - pairs.base_w).mean(),
                "difference_ci_w": half_width(pairs.power_w - pairs.base_w),
                "ratio": ratio,
                "ratio_ci": half_width(pairs.power_w - ratio * pairs.base_w) / scale,
            }
        )
    return pd.DataFrame(rows)


def _with_interval(means: pd.Series, halves: pd.Series, style: str) -> list[str]:
    return [
        ""
        if pd.isna(mean)
        else format(mean, style) + ("" if pd.isna(half) else f" ± {half:{style.lstrip('+')}}")
        for mean, half in zip(means, halves, strict=True)
    ]


def readable(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary as text, for the terminal and the report."""
    table = summary[[*sweep_keys(summary), "policy", "seeds"]].astype(str)
    table["power W"] = _with_interval(summary.power_w, summary.power_ci_w, ".2f")
    if summary.ratio.notna().any():
        table["vs optimizer W"] = _with_interval(summary.difference_w, summary.difference_ci_w, "+.2f")
        table["ratio"] = _with_interval(summary.ratio, summary.ratio_ci, ".3f")
    for part in ("edge", "fronthaul", "update"):
        if part != "update" or summary.update_power_w.any():
            table[f"{part} W"] = summary[f"{part}_power_w"].map("{:.2f}".format)
    table["hits"] = summary.hit_rate.map("{:.1%}".format)
    table["outage"] = summary.outage_rate.map("{:.2%}".format)
    table["decision ms"] = (1000 * summary.decision_s).map("{:.2f}".format)
    return table
