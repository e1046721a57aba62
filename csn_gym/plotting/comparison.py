"""Pictures of a benchmark's summary."""

import re
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from csn_gym.plotting.style import POWER_PARTS, colours, literal, new_figure

LABEL_WIDTH = 40  # signs in a line
MOST_OUTAGE = 0.05  # Above this share of the requests, a result is flagged.


class Measure(NamedTuple):
    """What a summary compares."""

    column: str = "power_w"
    interval: str = "power_ci_w"
    reference: str = "optimizer"

    @property
    def label(self) -> str:
        return "mean power (W)" if self.column == "power_w" else literal(self.column)

    @property
    def ratio_label(self) -> str:
        return literal(f"relative to {self.reference}")


POWER = Measure()


def privileges(summary: pd.DataFrame) -> list[str]:
    """What each policy may do that one deciding once per block, from the past alone, may not."""
    texts = []
    for future, within in zip(summary.sees_future, summary.within_block, strict=True):
        marks = ["sees future"] * bool(future) + ["per slot"] * bool(within)
        texts.append(", ".join(marks))
    return texts


def policy_labels(summary: pd.DataFrame) -> list[str]:
    """Names, with their privileges."""
    pairs = zip(summary.policy, privileges(summary), strict=True)
    return [f"{name} ({marks})" if marks else str(name) for name, marks in pairs]


def draw_ratios(axes: Any, summary: pd.DataFrame) -> None:
    """One row per policy: its ratio to the reference, with the paired interval."""
    rows = range(len(summary))
    axes.axvline(1, color="#c0c0c0", linewidth=1)
    axes.errorbar(
        summary.ratio, rows, xerr=summary.ratio_ci.fillna(0).abs(), fmt="o", color="#333333", markersize=4
    )
    for row, ratio in zip(rows, summary.ratio, strict=True):
        axes.annotate(f"{ratio:.3f}", (ratio, row), (0, 5), textcoords="offset points", ha="center", size=8)
    axes.margins(x=0.08)


def _in_lines(label: str) -> str:
    """A long label breaks after a space or a separator, and within a word only if that fills a line."""
    lines = [""]
    for word in re.findall(rf"[^ /:._]{{1,{LABEL_WIDTH}}}[ /:._]?|.", label):
        if lines[-1] and len(lines[-1] + word) > LABEL_WIDTH:
            lines.append("")
        lines[-1] += word
    return "\n".join(line.rstrip() for line in lines)


def name_rows(figure: Figure, summary: pd.DataFrame) -> None:
    """Label the rows of the first axes with the policies, and align the other axes with them."""
    names = [literal(_in_lines(name)) for name in policy_labels(summary)]
    for axes in figure.axes:
        axes.set_yticks(range(len(names)), names if axes is figure.axes[0] else [""] * len(names))
        axes.set_ylim(len(summary) - 0.5, -0.7)


def _finish(figure: Figure, summary: pd.DataFrame, title: str) -> Figure:
    figure.suptitle(literal(title), size=10)
    if (outage_rate := summary.outage_rate.max()) > MOST_OUTAGE:
        warning = f"Up to {outage_rate:.0%} of the requests are in outage, and draw no power."
        figure.supxlabel(warning, color="#c00000", size=10)
    return figure


def _bars(summary: pd.DataFrame, title: str, measure: Measure) -> Figure:
    compared = summary.ratio.notna().any()
    figure, _ = new_figure(columns=1 + compared, height=1.5 + 0.36 * len(summary), width=5.0)
    axes = figure.axes[0]
    rows = range(len(summary))
    left = 0.0
    if measure.column == "power_w":
        for part, colour in POWER_PARTS.items():
            if (watts := summary[f"{part}_power_w"].to_numpy()).any():
                axes.barh(rows, watts, left=left, color=colour, label=part, height=0.65)
                left = left + watts
        if axes.containers:
            axes.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    else:
        axes.barh(rows, summary[measure.column], color=POWER_PARTS["edge"], height=0.65)
    axes.set(xlabel=measure.label, xlim=(0, 1.05 * summary[measure.column].fillna(0).max() + 1e-9))
    if compared:
        draw_ratios(figure.axes[1], summary)
        figure.axes[1].set_xlabel(f"{measure.ratio_label}, with paired 95% interval")
    name_rows(figure, summary)
    return _finish(figure, summary, title)


def _draw_lines(axes: Any, summary: pd.DataFrame, key: str, value: str, interval: str) -> None:
    for name, colour in colours(summary.policy.unique()).items():
        own = summary[summary.policy == name].sort_values(key)
        axes.plot(
            own[key], own[value], "o-", color=colour, markersize=4, label=literal(policy_labels(own)[0])
        )
        band = own[value] - own[interval], own[value] + own[interval]
        axes.fill_between(own[key], *band, color=colour, alpha=0.15, linewidth=0)


def sweep_figure(
    summary: pd.DataFrame, key: str, label: str, title: str = "", measure: Measure = POWER
) -> Figure:
    """The measure against a swept number, one line per policy, and beside it the ratio to the reference."""
    figure, _ = new_figure(columns=1 + summary.ratio.notna().any(), width=5.0)
    panels = ((measure.column, measure.interval, measure.label), ("ratio", "ratio_ci", measure.ratio_label))
    for axes, (value, interval, name) in zip(figure.axes, panels, strict=False):
        _draw_lines(axes, summary, key, value, interval)
        axes.set(xlabel=label, ylabel=name)
    figure.axes[0].legend(frameon=False)
    return _finish(figure, summary, title)


def summary_figures(summary: pd.DataFrame, keys: list[str], measure: Measure) -> list[Figure]:
    """Lines along the first swept number, or else bars; one figure for each value of the other keys."""
    along = next(
        (key for key in keys if summary[key].dtype.kind in "if" and summary[key].nunique() > 1), None
    )
    others = [key for key in keys if key != along]
    figures = []
    for values, own in summary.groupby(others, sort=False) if others else [((), summary)]:
        title = ", ".join(f"{key} = {str(value)[:80]}" for key, value in zip(others, values, strict=True))
        figures.append(
            sweep_figure(own, along, along, title, measure) if along else _bars(own, title, measure)
        )
    return figures
