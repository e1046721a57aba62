"""A picture of one block: the cell, the cache, and the power so far."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import RegularPolygon
from matplotlib.ticker import MaxNLocator

from csn_gym._util.aliases import Array
from csn_gym.model.demand import IDLE
from csn_gym.plotting.style import POWER_PARTS
from csn_gym.simulation.accounting import Outcome

INCHES = (11.2, 5.6)
DPI = 100
ASPECT = 0.88  # the map's height divided by its width
MUNICH_CREDIT = "© OpenStreetMap contributors"


def _draw_area(axes: Any, outcome: Outcome) -> None:
    """The hexagon, or the points of a pool of channels."""
    config = outcome.block.config
    network = outcome.block.network
    shown = np.vstack([network.sbs_xy, network.user_xy])
    pool = config.channels
    if pool is None:
        style = {"fc": "#f5f7fa", "ec": "#999999"}
        axes.add_patch(RegularPolygon((0, 0), 6, radius=config.cell_edge_m, orientation=np.pi / 6, **style))
        centre = np.zeros(2)
    else:
        if pool.point_xy is not None:
            axes.scatter(*pool.point_xy.T, s=14, color="#c3cad3", linewidths=0, label="point of the pool")
            shown = np.vstack([shown, pool.point_xy])
        centre = (shown.min(axis=0) + shown.max(axis=0)) / 2
    reach = (np.abs(shown - centre) / [1, ASPECT]).max()
    half = 1.05 * max(reach, config.cell_edge_m if pool is None else 1.0) * np.array([1, ASPECT])
    low = centre - half
    high = centre + half
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="metres")
    if pool is not None and (pool.sbs_xy is None or pool.point_xy is None):
        axes.set(xticks=[], yticks=[], xlabel="a sketch: the channels come without positions")
    if pool is not None and pool.name == "munich":
        axes.text(0.99, 0.01, MUNICH_CREDIT, transform=axes.transAxes, ha="right", va="bottom", size=7)


def _draw_cell(axes: Any, outcome: Outcome) -> None:
    _draw_area(axes, outcome)
    network = outcome.block.network
    requests = outcome.block.requests[-1]
    links = outcome.links[-1]
    users, sbss = np.nonzero(links)
    segments = np.stack([network.user_xy[users], network.sbs_xy[sbss]], axis=1)
    cached = outcome.cache[requests[users], sbss] > 0.99
    for chosen, label, part, width, alpha in (
        (cached, "link from the cache", "edge", 0.7, 0.4),
        (~cached, "link over the fronthaul", "fronthaul", 1.8, 1.0),
    ):
        style: dict[str, Any] = {"label": label, "color": POWER_PARTS[part], "lw": width, "alpha": alpha}
        axes.add_collection(LineCollection(list(segments[chosen]), **style))
    outage = ~links.any(axis=1) & (requests != IDLE)
    axes.scatter(*network.user_xy[~outage].T, s=22, color="#333333", zorder=3, label="user")
    if outage.any():
        unserved = network.user_xy[outage]
        axes.scatter(*unserved.T, marker="x", color="#d00000", zorder=3, label="user in outage")
    axes.scatter(*network.sbs_xy.T, s=110, marker="^", color="#009e73", zorder=4, label="SBS")
    for b, xy in enumerate(network.sbs_xy):
        axes.annotate(str(b), xy, (7, 4), textcoords="offset points", color="#00694c", weight="bold")
    axes.set_title(f"Block {outcome.block.index}, last slot")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, frameon=False, fontsize=9)


def _draw_cache(axes: Any, outcome: Outcome) -> None:
    order = np.argsort(-outcome.request_rate.sum(axis=0), kind="stable")
    by_sbs = outcome.cache[order].T
    image = axes.imshow(by_sbs, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, label="fraction cached", pad=0.02)
    axes.set_title(f"Cache: {outcome.hit_rate:.0%} hits")
    axes.set(xlabel="files, the block's most requested first", ylabel="SBS")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_power(axes: Any, outcome: Outcome, history: Sequence[Mapping[str, float]]) -> None:
    last = max(outcome.block.config.blocks_per_episode, len(history) - 1)
    width = 0.8 if last <= 30 else 1.0  # Narrow gaps would flicker.
    bottom = np.zeros(len(history))
    for part, colour in POWER_PARTS.items():
        if (watts := np.array([block[f"{part}_power_w"] for block in history])).any():
            axes.bar(range(len(history)), watts, width, bottom=bottom, color=colour, label=part)
            bottom = bottom + watts
    # The first filling of the caches can dwarf all later blocks, so the axis may end below it.
    top_w = 1.3 * (bottom[2:] if len(bottom) > 12 else bottom).max() + 1e-9
    label = "block (0 is the reset's)"
    if bottom.max() > top_w:
        label += f"; block {bottom.argmax()} reaches {bottom.max():.0f} W"
    axes.set(title=f"Power: {outcome.power_w:.1f} W", xlabel=label, ylabel="W")
    axes.set(xlim=(-0.6, last + 0.6), ylim=(0, top_w))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if bottom.any():
        axes.legend(frameon=False, ncols=3, fontsize=9, loc="upper right")


def draw_frame(outcome: Outcome, history: Sequence[Mapping[str, float]]) -> Array:
    """A (560, 1120, 3) RGB image."""
    figure = Figure(INCHES, DPI)
    grid = figure.add_gridspec(2, 2, left=0.06, right=0.97, top=0.93, bottom=0.1, hspace=0.5, wspace=0.16)
    cell = figure.add_subplot(grid[:, 0], anchor="N")
    _draw_cell(cell, outcome)
    _draw_cache(figure.add_subplot(grid[0, 1]), outcome)
    _draw_power(figure.add_subplot(grid[1, 1]), outcome, history)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


class Window:
    """Shows frames with matplotlib's interactive backend, if it has one."""

    def __init__(self) -> None:
        from matplotlib import pyplot

        self._pyplot = pyplot
        self._figure = pyplot.figure(figsize=INCHES, dpi=DPI)
        self._axes = self._figure.add_axes((0, 0, 1, 1))

    def show(self, frame: Array, seconds: float) -> None:
        self._axes.clear()
        self._axes.set_axis_off()
        self._axes.imshow(frame)
        self._pyplot.pause(seconds)

    def close(self) -> None:
        self._pyplot.close(self._figure)
