"""One picture of all policies in all scenarios."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from csn_gym.plotting.comparison import name_rows
from csn_gym.plotting.style import literal, new_figure

DEEPEST = 1.0  # The colours end at this many doublings, or halvings, of the power.


def suite_figure(
    scores: pd.DataFrame, scenarios: list[str], reference: str, own: Collection[str] = ()
) -> Figure:
    """A coloured table of the ratios to the reference, with the score first. `own` policies are marked."""
    columns = ["score", *scenarios]
    ratios = scores[columns].to_numpy(float)
    doublings = np.log2(ratios)
    figure, axes = new_figure(height=1.2 + 0.3 * len(scores), width=10.0)
    axes.imshow(doublings, cmap="RdBu_r", vmin=-DEEPEST, vmax=DEEPEST, aspect="auto")
    for (row, column), ratio in np.ndenumerate(ratios):
        colour = "white" if abs(doublings[row, column]) > 0.6 * DEEPEST else "black"
        text = "not scored" if np.isnan(ratio) else f"{ratio:.3f}"
        weight = "normal" if column else "bold"
        axes.text(column, row, text, ha="center", va="center", size=9, color=colour, weight=weight)
    name_rows(figure, scores)
    for row in np.flatnonzero(scores.policy.isin(own)):
        axes.get_yticklabels()[row].set(weight="bold", backgroundcolor="#fff0a8")
        axes.add_patch(
            Rectangle((-0.5, row - 0.5), len(columns), 1, fill=False, lw=2, zorder=3, clip_on=False)
        )
    axes.axvline(0.5, color="white", linewidth=5)
    axes.set_xticks(range(len(columns)), [literal(name).replace("-d", "-\nd") for name in columns])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    axes.set_xlabel(
        literal(f"Power relative to {reference}; lower is better. The score is the geometric mean.")
    )
    return figure
