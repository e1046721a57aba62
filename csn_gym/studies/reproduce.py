"""The paper's three experiments, and how its two savings depend on our assumptions."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from csn_gym._util.locks import claimed
from csn_gym.benchmark.report import write_csv
from csn_gym.benchmark.runner import PAPER_POLICIES, run
from csn_gym.benchmark.summary import half_width, summarize, sweep_keys
from csn_gym.plotting.comparison import sweep_figure
from csn_gym.plotting.style import line_styles, new_figure, printable, save_figures
from csn_gym.studies.convergence import convergence, convergence_figure, gaps

FRACTIONS = [0.05, 0.1, 0.2, 0.4, 0.6, 0.8]


def savings(results: pd.DataFrame) -> pd.DataFrame:
    """How much less the optimizer draws than UC and LRU, in mean power over all cache fractions."""
    blocks = results.groupby(["cache_fraction", "block"]).ngroup()  # They count as one long episode.
    pooled = results.assign(block=blocks).drop(columns="cache_fraction")
    tables = [summarize(pooled, reference=name).assign(against=name) for name in ("uc", "lru")]
    table = pd.concat(tables).query("policy == 'optimizer'")
    table = table.assign(saving_percent=100 * (1 - table.ratio), saving_ci=100 * table.ratio_ci)
    return table[[*sweep_keys(pooled), "against", "saving_percent", "saving_ci"]]


def readings(results: pd.DataFrame) -> pd.DataFrame:
    """The optimizer's saving in percent for each noise, each rival, and both ways of averaging."""
    watts = results.pivot_table("power_w", ["noise_dbm", "seed", "cache_fraction"], "policy")
    rows = []
    for noise, own in watts.groupby("noise_dbm"):
        for rival in ("uc", "lru", "lru-empty"):
            pair = own[["optimizer", rival]].set_axis(["ours", "theirs"], axis=1)
            by_seed = pair.groupby("seed").mean()
            pooled = by_seed.assign(cache_fraction=0).set_index("cache_fraction", append=True)
            for averaging, points in (("mean powers", pooled), ("point by point", pair)):
                means = points.groupby("cache_fraction").transform("mean")
                ratio = means.ours / means.theirs
                # The delta method, with each seed's errors at all fractions taken together.
                errors = ((points.ours - ratio * points.theirs) / means.theirs).groupby("seed").mean()
                rows.append((noise, rival, averaging, 100 * (1 - ratio.mean()), 100 * half_width(errors)))
    return pd.DataFrame(rows, columns=["noise_dbm", "against", "averaging", "saving_percent", "saving_ci"])


@printable()
def _sensitivity_figure(table: pd.DataFrame) -> Figure:
    figure, panels = new_figure(2.6, 7.16, ncols=2)
    for axes, (name, claim) in zip(panels, (("uc", 91.2), ("lru", 49.6)), strict=True):
        for refine, own in table[table.against == name].groupby("refine"):
            colour = line_styles([name])[name]["color"]
            style = {"color": colour, "fmt": "o-" if refine else "s--", "capsize": 3}
            axes.errorbar(own.noise_dbm, own.saving_percent, own.saving_ci, label=f"refine={refine}", **style)
        axes.axhline(claim, color="black", linestyle=":", label="the paper")
        axes.set(xlabel="noise (dBm)", ylabel=f"optimizer's saving over {name.upper()} (%)")
        axes.legend()
    return figure


def _save(folder: Path, name: str, table: pd.DataFrame, figure: Figure) -> None:
    write_csv(folder / f"{name}.csv", table)
    save_figures(folder / name, [figure])


def reproduce(
    folder: Path, quick: bool = False, jobs: int = 1, progress: bool = True
) -> dict[str, pd.DataFrame]:
    """Write each experiment as CSV, PNG and PDF. Return the main tables by title. A second call resumes."""
    settings = {"blocks_per_episode": 1, "slots_per_block": 20} if quick else {"blocks_per_episode": 3}

    def sweep(
        name: str, policies: Any = PAPER_POLICIES, blocks: int | None = None, **axes: list[Any]
    ) -> pd.DataFrame:
        seeds = range(2 if quick else 10)
        out = folder / "sweeps" / name
        own = settings | ({"blocks_per_episode": blocks} if blocks else {})
        return run(policies, seeds, settings=own, sweep=axes, out=out, jobs=jobs, progress=progress)

    with claimed(folder, "sweeps"):
        by_fraction = sweep("cache_fraction", cache_fraction=FRACTIONS[::2] if quick else FRACTIONS)
        by_patterns = sweep("patterns", n_patterns=[1, 2, 4] if quick else [1, 2, 3, 4, 5, 6])
        for name, results in (("cache_fraction", by_fraction), ("patterns", by_patterns)):
            summary = summarize(results)
            _save(folder, name, summary, sweep_figure(summary, summary.columns[0]))
        varied = sweep(
            "sensitivity",
            ("uc", "lru", "optimizer"),
            noise_dbm=[-112, -102] if quick else [-122, -112, -102, -92],
            refine=[True, False],
            cache_fraction=[0.2] if quick else FRACTIONS[::2],
        )
        sensitivity = savings(varied)
        _save(folder, "sensitivity", sensitivity, _sensitivity_figure(sensitivity))
        read = sweep(
            "readings",
            ("uc", "lru", "lru-empty", "optimizer"),
            noise_dbm=[-132, -102],
            cache_fraction=FRACTIONS[2:4] if quick else FRACTIONS[1:],
            blocks=1,
        )
        write_csv(folder / "readings.csv", other := readings(read))
        small = {"n_sbs": 3, "n_patterns": 1, "cell_edge_m": 650} if quick else {}
        trials = convergence(settings | small, *((1, 8) if quick else (20, 15)), progress)
        _save(folder, "convergence", trials, convergence_figure(trials))
        write_csv(folder / "savings.csv", overall := savings(by_fraction))
    return {
        "The optimizer's saving over all cache fractions (the paper: 91.2 and 49.6)": overall,
        "The same under other readings of the paper": other,
        "Algorithm 1: the furthest start from the best final objective, in percent": gaps(trials),
    }
