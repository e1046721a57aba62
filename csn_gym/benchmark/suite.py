"""The suite: every scenario on fixed seeds, beside stored rows of the built-in policies."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from csn_gym._util.files import differences, read_arrays, write_arrays
from csn_gym.benchmark.naming import BUILT_IN, is_built_in
from csn_gym.benchmark.plan import Plan, Policies
from csn_gym.benchmark.summary import COLUMNS
from csn_gym.config import SCENARIOS, Config
from csn_gym.scoring.envs import EnvMaker, core_of

SEEDS = list(range(10))
ROWS = Path(__file__).parents[1] / "data" / "suite.npz"
_NOT_COMPARABLE = "the suite's stored rows would not compare"


def check_arguments(seeds: object, sweep: object, has_scenario: bool, metric: str) -> None:
    """Raise ValueError for arguments that the suite fixes itself."""
    if seeds is not None and seeds != SEEDS:
        raise ValueError(f"{_NOT_COMPARABLE} on other seeds than 0 to 9: leave the seeds out")
    if sweep or has_scenario:
        raise ValueError("the suite runs every scenario, and takes neither a scenario nor a sweep")
    if metric != "power_w":
        raise ValueError("the suite scores the power: leave the metric out, and find it in summary.csv")


def _check_world(make: EnvMaker) -> None:
    """Raise ValueError unless the env's episodes are those of the stored rows."""
    if own_code := set(make.record()) - {"keywords"}:
        raise ValueError(
            f"{_NOT_COMPARABLE}, as {make.id} has its own {' and '.join(sorted(own_code))}: use one of "
            "csn-gym's ids, and put your wrappers in Wrapped"
        )
    config = core_of(make()).config
    stored = Config(scenario=config.scenario).record()
    if changed := differences(stored, config.record() | {"threads": None}):
        raise ValueError(f"{_NOT_COMPARABLE}: {changed[:300]}")


def suite_plan(env: str, settings: Mapping[str, object], policies: Policies) -> Plan:
    """Each policy in every scenario that it fits."""
    for scenario in SCENARIOS:
        _check_world(EnvMaker.of(env, {**settings, "scenario": scenario}))
    plan = Plan.of(env, settings, {"scenario": list(SCENARIOS)}, policies, SEEDS, must_fit_all=False)
    for name, source in plan.policies.items():
        if name in BUILT_IN and not (is_built_in(source) and source == name):
            raise ValueError(f"{name!r} is the name of a built-in policy in the suite: choose another label")
    return plan


def stored_rows() -> pd.DataFrame:
    """As `run` gives them, but without the decision times, which belong to one machine."""
    _, arrays = read_arrays(ROWS, "suite")
    rows = pd.DataFrame(arrays).reindex(columns=["scenario", *COLUMNS])
    return rows.astype(dict.fromkeys(rows.select_dtypes(np.float32), float))


def _in_order(rows: pd.DataFrame, policies: list[str]) -> pd.DataFrame:
    ranks = {"scenario": list(SCENARIOS), "policy": policies}
    rows = rows.sort_values(list(ranks), kind="stable", key=lambda names: names.map(ranks[names.name].index))
    return rows.reset_index(drop=True)


def with_stored(results: pd.DataFrame, policies: list[str]) -> pd.DataFrame:
    """The `results` of `policies`, and the stored rows of all others. The column `stored` says which."""
    stored = stored_rows()
    stored = stored[~stored.policy.isin(policies)]
    parts = [part for part in (results.assign(stored=False), stored.assign(stored=True)) if len(part)]
    return _in_order(pd.concat(parts), [*policies, *BUILT_IN])


def store_rows(results: pd.DataFrame) -> None:
    """Replace the package's stored rows by the suite's `results` of the built-in policies."""
    rows = _in_order(results[results.policy.isin(BUILT_IN)], list(BUILT_IN))
    arrays = {}
    for name in ("scenario", *COLUMNS):
        values = np.array(rows[name].tolist())
        arrays[name] = values.astype(np.float32) if values.dtype.kind == "f" else values
    del arrays["decision_s"]
    write_arrays(ROWS, "suite", {}, arrays)
