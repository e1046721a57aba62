"""Pictures of a benchmark's summary, each for one column of a paper."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from csn_gym.plotting.style import POWER_PARTS, legend_above, line_styles, literal, new_figure, printable
from csn_gym.plotting.words import in_words

MOST_OUTAGE = 0.01  # Above this share of the requests, the outage stands beside the watts.
_SHADES = POWER_PARTS | {"update": "#bfe6d8"}  # These differ in grey too.


class Measure(NamedTuple):
    """What a summary compares."""

    column: str = "power_w"
    interval: str = "power_ci_w"
    reference: str = "optimizer"


POWER = Measure()


def privileges(summary: pd.DataFrame) -> list[str]:
    """What each policy has that one deciding once per block, from the plain observation, has not."""
    words = {"sees_future": "sees future", "within_block": "per slot", "measured_prices": "prices"}
    marks = summary.reindex(columns=list(words), fill_value=False).to_dict("records")
    return [", ".join(words[name] for name in words if row[name]) for row in marks]


def policy_labels(summary: pd.DataFrame) -> list[str]:
    """Names, with their privileges and their number of runs."""
    labels = []
    for name, marks, n_runs in zip(summary.policy, privileges(summary), summary.runs, strict=True):
        notes = ", ".join(filter(None, [marks, f"{n_runs} runs" * (n_runs > 1)]))
        labels.append(f"{name} ({notes})" if notes else str(name))
    return labels


def name_rows(figure: Figure, summary: pd.DataFrame, width: int) -> None:
    """Label the rows of the first axes with the policies. The figure grows to make room for them."""
    names = [literal(name, width) for name in policy_labels(summary)]
    figure.axes[0].set_yticks(range(len(names)), names)
    figure.axes[0].set_ylim(len(names) - 0.5, -0.5)
    most_lines = max(name.count("\n") + 1 for name in names)
    figure.set_figheight(figure.get_figheight() + len(names) * (0.1 + 0.12 * most_lines))


def draw_ratios(axes: Any, ratios: pd.Series, errors: Any) -> None:
    """One row per policy: its ratio to the reference, with its interval."""
    axes.axvline(1, color="#909090", linewidth=1)
    axes.errorbar(ratios, range(len(ratios)), xerr=np.nan_to_num(errors), fmt="o", color="black", ms=3, lw=1)


def draw_run_ranges(axes: Any, n_runs: pd.Series, least: pd.Series, most: pd.Series) -> None:
    """Mark the best and the worst run of each policy that has several."""
    if len(rows := np.flatnonzero(n_runs > 1)):
        ends = [*least.iloc[rows], *most.iloc[rows]]
        axes.plot(ends, [*rows, *rows], "|", color="black", markersize=9, label="range of runs")


def _plain_ticks(axis: Any, values: pd.Series) -> None:
    """Large numbers get a prefix, in place of an exponent in a corner."""
    if values.abs().max() >= 1e4:
        axis.set_major_formatter(EngFormatter(sep=""))


def finish(figure: Figure, summary: pd.DataFrame, title: str = "") -> Figure:
    """Add the title and a note on any outage below the figure, and the legend above it."""
    notes = [title] if title else []
    if (outage_rate := summary.outage_rate.max()) > MOST_OUTAGE:
        notes.append(f"Up to {outage_rate:.1%} of the requests are in outage, and draw no power.")
    if notes:
        text = "\n".join(map(literal, notes))
        figure.supxlabel(text)
        figure.set_figheight(figure.get_figheight() + 0.15 * len(text.splitlines()))
    legend_above(figure)
    return figure


def _bars(summary: pd.DataFrame, title: str, measure: Measure) -> Figure:
    is_compared = summary.ratio.notna().any()
    figure, _ = new_figure(height=0.8, ncols=1 + is_compared, sharey=True)
    axes = figure.axes[0]
    rows = range(len(summary))
    values = summary[measure.column]
    if measure.column == "power_w":
        left = 0.0
        for part, colour in _SHADES.items():
            if (watts := summary[f"{part}_power_w"].to_numpy()).any():
                axes.barh(rows, watts, 0.6, left, color=colour, label=part)
                left = left + watts
    else:
        axes.barh(rows, values, 0.6, color=POWER_PARTS["fronthaul"])
    axes.errorbar(values, rows, xerr=summary[measure.interval].fillna(0), fmt="none", color="black", lw=1)
    draw_run_ranges(axes, summary.runs, summary.run_min, summary.run_max)
    axes.set_xlabel(literal(in_words(measure.column), 18))
    _plain_ticks(axes.xaxis, values)
    if is_compared:
        draw_ratios(figure.axes[1], summary.ratio, summary.ratio_ci)
        figure.axes[1].set_xlabel(literal(f"relative to {measure.reference}", 18))
    if summary.outage_rate.max() > MOST_OUTAGE:
        beside = figure.axes[-1].secondary_yaxis("right")
        beside.set_yticks(rows, summary.outage_rate.map("{:.1%}".format))
        beside.set_ylabel("outage")
    name_rows(figure, summary, 18)
    return finish(figure, summary, title)


def _numbers(swept: pd.Series) -> pd.Series:
    """The values of a sweep as finite numbers, or NaN."""
    return pd.to_numeric(swept, errors="coerce").replace(np.inf, np.nan)


def _is_an_axis(swept: pd.Series) -> bool:
    is_placed = _numbers(swept).notna() | swept.isin(["None", np.inf])
    return swept.dtype != bool and is_placed.all() and _numbers(swept).nunique() > 1


@printable()
def sweep_figure(summary: pd.DataFrame, key: str, title: str = "", measure: Measure = POWER) -> Figure:
    """The measure against a swept number, and below it the ratio and any outage. None lies to the right."""
    panels = [(measure.column, measure.interval, in_words(measure.column))]
    if summary.ratio.notna().any():
        panels.append(("ratio", "ratio_ci", f"relative to {measure.reference}"))
    if summary.outage_rate.max() > MOST_OUTAGE and measure.column != "outage_rate":
        summary = summary.assign(outage_percent=100 * summary.outage_rate, no_interval=0.0)
        panels.append(("outage_percent", "no_interval", "outage (%)"))
    figure, _ = new_figure(height=0.5 + 1.5 * len(panels), nrows=len(panels), sharex=True)
    numbers = _numbers(summary[key])
    beyond = numbers.max() + (numbers.max() - numbers.min()) / 3
    summary = summary.assign(**{key: numbers.fillna(beyond)})
    for axes, (value, interval, words) in zip(figure.axes, panels, strict=True):
        for name, style in line_styles(summary.policy.unique()).items():
            own = summary[summary.policy == name].sort_values(key)
            label = literal(policy_labels(own)[0], 40)
            style |= {"label": label, "capsize": 2, "linewidth": 1.2, "elinewidth": 0.6, "fillstyle": "none"}
            axes.errorbar(own[key], own[value], own[interval].fillna(0), **style)
            if value == measure.column:
                axes.fill_between(own[key], own.run_min, own.run_max, color=style["color"], alpha=0.2, lw=0)
        axes.set_ylabel(literal(words, 24))
        _plain_ticks(axes.yaxis, summary[value])
    axes.set_xlabel(in_words(key))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=bool((numbers % 1 == 0).all())))
    _plain_ticks(axes.xaxis, numbers)
    if numbers.isna().any():
        ticks = [tick for tick in axes.get_xticks() if numbers.min() <= tick <= numbers.max()]
        axes.set_xticks([*ticks, beyond], [*axes.xaxis.get_major_formatter().format_ticks(ticks), "none"])
    return finish(figure, summary, title)


@printable()
def summary_figures(summary: pd.DataFrame, keys: list[str], measure: Measure) -> list[Figure]:
    """Lines along the first swept number, or else bars; one figure for each value of the other keys."""
    along = next((key for key in keys if _is_an_axis(summary[key])), None)
    others = [key for key in keys if key != along]
    figures = []
    for values, own in summary.groupby(others, sort=False) if others else [((), summary)]:
        pairs = zip(others, values, strict=True)
        title = ", ".join(f"{in_words(key)}: {str(value)[:80]}" for key, value in pairs)
        figures.append(sweep_figure(own, along, title, measure) if along else _bars(own, title, measure))
    return figures
