"""The learning curve of one or several runs, against the baselines."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import EngFormatter

from csn_gym._util.files import atomic
from csn_gym.plotting.comparison import MOST_OUTAGE
from csn_gym.plotting.style import legend_above, line_styles, new_figure, printable, save_figures

Curve = Sequence[Sequence[float]]  # [steps, watts] of each validation
HEADROOM = 1.1  # The axis ends this far above the curve and the best baselines.


@printable()
def save_curve(
    stem: Path, curves: Sequence[Curve], baselines: Mapping[str, float], outage_rates: Mapping[str, float]
) -> None:
    """Write the runs' mean as CSV, PDF and PNG. The band goes from the best run to the worst."""
    steps = sorted({int(step) for curve in curves for step, _ in curve})
    watts = np.array([np.interp(steps, *np.transpose(curve)) for curve in curves])
    mean_w = watts.mean(axis=0)
    rows = [f"{step},{each}\n" for step, each in zip(steps, mean_w, strict=True)]
    with atomic(stem.with_suffix(".csv")) as draft:
        draft.write_text("steps,power_w\n" + "".join(rows))
    figure, axes = new_figure(height=2.1)
    label = "agent" if len(curves) == 1 else f"mean of {len(curves)} runs"
    styles = line_styles([label, *baselines])
    axes.plot(steps, mean_w, label=label, **styles[label])
    axes.fill_between(steps, watts.min(axis=0), watts.max(axis=0), color="black", alpha=0.2, linewidth=0)
    top_w = HEADROOM * max(watts.max(), *sorted(baselines.values())[:2])
    for name, level_w in baselines.items():
        if level_w <= top_w:
            axes.axhline(level_w, label=name, **styles[name] | {"marker": ""})
        else:
            axes.plot([], [], " ", label=f"{name}: {level_w:.3g} W")
    axes.set(xlabel="training steps", ylabel="validation power (W)")
    if (outage_rate := max(outage_rates.values(), default=0)) > MOST_OUTAGE:
        axes.set_xlabel(f"training steps\nUp to {outage_rate:.1%} of the requests are in outage.")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_above(figure)
    save_figures(stem, [figure])
