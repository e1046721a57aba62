"""Pictures of a suite's scores."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from csn_gym.plotting.comparison import draw_ratios, draw_run_ranges, finish, name_rows
from csn_gym.plotting.style import literal, new_figure, printable

DEEPEST = 1.0  # The colours end at this many doublings, or halvings.


@printable()
def suite_figure(
    scores: pd.DataFrame, scenarios: list[str], label: str, own: Collection[str] = (), sign: int = 1
) -> Figure:
    """A coloured table of the ratios, with the score first. `own` policies are marked. Blue is better."""
    columns = ["score", *scenarios]
    ratios = scores[columns].to_numpy(float)
    doublings = sign * np.log2(np.maximum(ratios, 1e-9))
    figure, axes = new_figure(height=0.7, width=7.16)
    axes.imshow(doublings, cmap="RdBu_r", vmin=-DEEPEST, vmax=DEEPEST, aspect="auto")
    for (row, column), ratio in np.ndenumerate(ratios):
        colour = "white" if abs(doublings[row, column]) > 0.6 * DEEPEST else "black"
        text = "none" if np.isnan(ratio) else f"{ratio:.3f}"
        weight = "normal" if column else "bold"
        axes.text(column, row, text, ha="center", va="center", color=colour, weight=weight)
    name_rows(figure, scores, 34)
    for row in np.flatnonzero(scores.policy.isin(own)):
        axes.get_yticklabels()[row].set(weight="bold")
        frame = Rectangle((-0.5, row - 0.5), len(columns), 1, fill=False, lw=1.5, zorder=3, clip_on=False)
        axes.add_patch(frame)
    axes.axvline(0.5, color="white", linewidth=4)
    axes.set_xticks(range(len(columns)), [literal(name).replace("-d", "-\nd") for name in columns])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    axes.set_xlabel(literal(f"{label}. The score is the geometric mean.", 90))
    return finish(figure, scores)


@printable()
def scores_figure(scores: pd.DataFrame, label: str, own: Collection[str]) -> Figure:
    """The scores with their intervals, for one column of a paper."""
    figure, axes = new_figure(height=0.6)
    draw_ratios(axes, scores.score, [scores.score - scores.score_low, scores.score_high - scores.score])
    draw_run_ranges(axes, scores.runs, scores.run_min, scores.run_max)
    name_rows(figure, scores, 22)
    for row in np.flatnonzero(scores.policy.isin(own)):
        axes.get_yticklabels()[row].set(weight="bold")
    axes.set_xlabel(literal(label, 30))
    return finish(figure, scores)
