"""A suite: its scenarios on fixed seeds, beside stored rows of the built-in policies."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from csn_gym._util.files import differences, read_arrays, write_arrays
from csn_gym.benchmark.naming import BUILT_IN, is_built_in
from csn_gym.benchmark.plan import Plan, Policies
from csn_gym.benchmark.summary import COLUMNS
from csn_gym.config import Config
from csn_gym.config.scenarios import LONG_SUITE, SUITE, Suite
from csn_gym.scoring.envs import EnvMaker, core_of

SEEDS = list(range(10))
ROWS = Path(__file__).parents[1] / "data" / "suite.npz"  # Those of the long suite lie beside them.
_NOT_COMPARABLE = "the suite's stored rows would not compare"


def chosen_suite(suite: object) -> Suite | None:
    """What the argument `suite` of `run` stands for."""
    if isinstance(suite, str):
        if suite != "long":
            raise ValueError(f'suite must be True, False or "long", got {suite!r}')
        return LONG_SUITE
    return SUITE if suite else None


def check_arguments(seeds: object, sweep: object, has_scenario: bool) -> None:
    """Raise ValueError for arguments that the suite fixes itself."""
    if seeds is not None and seeds != SEEDS:
        raise ValueError(f"{_NOT_COMPARABLE} on other seeds than 0 to 9: leave the seeds out")
    if sweep or has_scenario:
        raise ValueError("a suite runs every scenario of its own, and takes neither a scenario nor a sweep")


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


def suite_plan(
    suite: Suite, env: str, settings: Mapping[str, object], policies: Policies, sample: bool
) -> Plan:
    """Each policy in every scenario that it fits."""
    for scenario in suite.scenarios:
        _check_world(EnvMaker.of(env, {**settings, "scenario": scenario}))
    sweep: dict[str, list[object]] = {"scenario": list(suite.scenarios)}
    plan = Plan.of(env, settings, sweep, policies, SEEDS, must_fit_all=False, sample=sample)
    for name in plan.methods:
        if name in BUILT_IN and not (is_built_in(source := plan.policies.get(name)) and source == name):
            raise ValueError(f"{name!r} is the name of a built-in policy in the suite: choose another label")
    return plan


def _rows_file(suite: Suite) -> Path:
    return ROWS.with_stem(suite.name)


def stored_rows(suite: Suite = SUITE) -> pd.DataFrame:
    """As `run` gives them, but without the decision times, which belong to one machine."""
    _, arrays = read_arrays(_rows_file(suite), "suite")
    rows = pd.DataFrame(arrays).reindex(columns=["scenario", *COLUMNS]).assign(run=0)
    return rows.astype(dict.fromkeys(rows.select_dtypes(np.float32), float))


def _in_order(suite: Suite, rows: pd.DataFrame, policies: list[str]) -> pd.DataFrame:
    ranks = {"scenario": list(suite.scenarios), "policy": policies}
    rows = rows.sort_values(list(ranks), kind="stable", key=lambda names: names.map(ranks[names.name].index))
    return rows.reset_index(drop=True)


def with_stored(suite: Suite, results: pd.DataFrame, policies: list[str]) -> pd.DataFrame:
    """The `results` of `policies`, and the stored rows of all others. The column `stored` says which."""
    stored = stored_rows(suite)
    stored = stored[~stored.policy.isin(policies)]
    parts = [part for part in (results.assign(stored=False), stored.assign(stored=True)) if len(part)]
    return _in_order(suite, pd.concat(parts), [*policies, *BUILT_IN])


def store_rows(results: pd.DataFrame, suite: Suite = SUITE) -> None:
    """Replace the package's stored rows by the suite's `results` of the built-in policies."""
    rows = _in_order(suite, results[results.policy.isin(BUILT_IN)], list(BUILT_IN))
    arrays = {}
    for name in ("scenario", *COLUMNS):
        values = np.array(rows[name].tolist())
        arrays[name] = values.astype(np.float32) if values.dtype.kind == "f" else values
    del arrays["decision_s"], arrays["run"]
    write_arrays(_rows_file(suite), "suite", {}, arrays)
