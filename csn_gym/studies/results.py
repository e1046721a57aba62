"""A suite for the built-in policies, and the error of the fast estimate in it."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from csn_gym._util.checks import choice
from csn_gym._util.locks import claimed
from csn_gym.benchmark.naming import BUILT_IN
from csn_gym.benchmark.report import write_csv
from csn_gym.benchmark.runner import run
from csn_gym.benchmark.suite import SEEDS, store_rows
from csn_gym.benchmark.suite_table import readable_scores, scenarios_of, score_label, suite_scores
from csn_gym.benchmark.summary import summarize
from csn_gym.config.scenarios import SUITE, Suite
from csn_gym.plotting.style import save_figures
from csn_gym.plotting.suite import suite_figure

ESTIMATED = ["popular", "lru", "oga", "priced"]
QUICK = {"blocks_per_episode": 1, "slots_per_block": 5}


def _mean_watts(results: pd.DataFrame) -> pd.DataFrame:
    return results.pivot_table("power_w", "policy", "scenario", sort=False)


def _new_folder(parent: Path) -> Path:
    parent.mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix="stored-", dir=parent))


def compare_scenarios(
    suite: Suite,
    folder: Path,
    quick: bool,
    jobs: int,
    progress: bool,
    policies: list[str] | None,
    store: bool,
) -> dict[str, pd.DataFrame]:
    """Write scenarios.csv and scenarios.png, and for the suite estimate.csv. Return the tables by title.

    It resumes, except with `store`: rows that ship must come from today's code.
    """
    if quick and (store or policies):
        raise ValueError("--quick does not run the suite's episodes: leave out --store and --policies")
    policies = [choice("policy", name, BUILT_IN) for name in policies or BUILT_IN]
    seeds = SEEDS[:2] if quick else SEEDS
    settings = QUICK if quick else {}
    common: dict[str, Any] = {"jobs": jobs, "progress": progress}
    sweep = {"scenario": list(suite.scenarios)}
    with claimed(folder, "benchmarks"):
        benchmarks = _new_folder(folder / "benchmarks") if store else folder / "benchmarks"
        worlds: dict[str, Any] = {"suite": True if suite == SUITE else "long"}
        worlds = {"settings": settings, "sweep": sweep} if quick else worlds
        full = run(policies, seeds, out=benchmarks / suite.name, **worlds, **common)
        if store:
            store_rows(full, suite)
        scores = suite_scores(full)
        write_csv(folder / "scenarios.csv", summarize(full, suite.reference))
        label = score_label(suite.reference, "power_w")
        save_figures(folder / "scenarios", [suite_figure(scores, scenarios_of(scores), label)])
        tables = {f"Power relative to {suite.reference}": readable_scores(scores)}
        if suite == SUITE:  # Short blocks are not estimated.
            worlds = {"settings": settings | {"fast": True}, "sweep": sweep}
            fast = run(ESTIMATED, seeds, out=benchmarks / "estimate", **worlds, **common)
            errors = (_mean_watts(fast) / _mean_watts(full)).loc[ESTIMATED, sweep["scenario"]].reset_index()
            write_csv(folder / "estimate.csv", errors)
            tables["Power with fast=True, divided by the true one"] = errors
    return tables
