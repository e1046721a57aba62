"""Run a benchmark."""

import logging
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from csn_gym._util.checks import choice, flag
from csn_gym._util.locks import claimed
from csn_gym._util.workers import uses_workers
from csn_gym.benchmark import execution
from csn_gym.benchmark.folder import RECORD, save_episode, stored_record, withdraw_episode
from csn_gym.benchmark.naming import BUILT_IN, is_built_in
from csn_gym.benchmark.outage import outage_notes
from csn_gym.benchmark.plan import Plan, Unit, by_name
from csn_gym.benchmark.report import write_outputs
from csn_gym.benchmark.resuming import resume
from csn_gym.benchmark.suite import check_arguments, chosen_suite, suite_plan, with_stored
from csn_gym.benchmark.summary import COLUMNS, MEASURES
from csn_gym.scoring.loop import Row
from csn_gym.simulation.simulator import is_estimated

PAPER_POLICIES = ("uc", "lru", "optimizer", "gac")
USUAL_SEEDS = range(5)
OUR_METRICS = (*MEASURES, "bits_per_joule")
ESTIMATE_NOTE = "With fast=True, power is an estimate for training. Publish scores from the full delivery."


class PolicyError(RuntimeError):
    """Some episodes raised. The message holds their tracebacks, and `results` all the other rows.

    Example:
        >>> policies = {"uc": "uc", "broken": lambda observation: 1 / 0}
        >>> try:
        ...     run(policies, seeds=[0], settings={"slots_per_block": 2}, progress=False)
        ... except PolicyError as error:
        ...     print(set(error.results.policy))
        {'uc'}
    """

    def __init__(self, message: str, results: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.results = results


def _listed(values: Any) -> Any:
    single = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    return values if single else list(values)


def _frame(plan: Plan, done: Mapping[str, list[Row]]) -> pd.DataFrame:
    rows = []
    for unit in sorted(plan.units(), key=lambda unit: [int(part) for part in unit.key.split("-")]):
        label, number = plan.labels[unit.policy]
        rows += [{**row, **unit.swept, "policy": label, "run": number} for row in done.get(unit.key, ())]
    # Stored episodes lack the columns that have been added since.
    present = dict.fromkeys(name for row in rows for name in row) or COLUMNS
    columns = [*plan.sweep_keys, *(name for name in COLUMNS if name in present), *present]
    return pd.DataFrame(rows, columns=list(dict.fromkeys(columns)))


def _check_metric(metric: str, plan: Plan, execute: execution.Execute) -> None:
    """Only an episode can show the user's own measures, so one of each policy runs until it is found."""
    known = list(OUR_METRICS)
    firsts = {unit.policy: unit for unit in reversed(plan.units())}.values()
    for unit in firsts:
        if metric not in known and (plan.has_own_code or not is_built_in(unit.source)):
            ((_, rows),) = execute([unit])
            if isinstance(rows, str):
                raise ValueError(f"while looking for the metric {metric}, {_describe([(unit, rows)])}")
            known += sorted({name for row in rows for name in row} - {*known, *COLUMNS})
    choice("metric", metric, known)


def _describe(failures: list[tuple[Unit, str]]) -> str:
    """The first traceback of each policy."""
    parts = []
    for policy in dict.fromkeys(unit.policy for unit, _ in failures):
        (unit, trace), *others = (failure for failure in failures if failure[0].policy == policy)
        where = "".join(f", {key}={value}" for key, value in unit.swept.items())
        count = f"{1 + len(others)} of its episodes"
        parts.append(f"policy {policy!r} failed in {count}, first on seed {unit.seed}{where}:\n{trace}")
    return "\n".join(parts)


def _kept_defaults(stored: Mapping[str, Any]) -> list[str]:
    kept = {f"{name}={value}" for point in stored.get("defaults", ()) for name, value in point.items()}
    if not kept:
        return []
    return [
        f"This folder keeps the defaults of its release: {', '.join(sorted(kept))}. A new one gets today's."
    ]


def connection_lines(connections: Mapping[str, str]) -> list[str]:
    """For the console."""
    return [f"Policy {name!r} is connected with: {summary}." for name, summary in connections.items()]


def run(
    policies: Iterable[object] | Mapping[str, object] = PAPER_POLICIES,
    seeds: Iterable[int] = USUAL_SEEDS,
    *,
    env: str = "CSN-Cache-v0",
    settings: Mapping[str, object] | None = None,
    sweep: Mapping[str, Iterable[object]] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    metric: str = "power_w",
    reference: str | None = None,
    suite: bool | str = False,
    sample: bool = False,
) -> pd.DataFrame:
    """Run one episode for each setting, policy and seed. Return one row per block.

    Args:
        policies: Built-in names, trained models' paths, "module:attribute", `Policy` objects or
            classes, SB3 models, functions of the observation, or any of these inside `Wrapped` or
            `Runs`. A dict gives them names. In a path, `{scenario}` stands for the scenario's name.
        seeds: Each is one network and one sequence of blocks, the same for every policy.
        env: One of csn-gym's ids, or one that you have registered for its envs or a subclass.
        settings: Keywords of the env.
        sweep: Values for keywords of the env. Every combination is run.
        out: A folder for the results and the report. The same call again runs what is missing or has
            changed.
        jobs: Local processes.
        scheduler: The address of a Dask scheduler, to run on its workers instead.
        progress: Show how each model is connected, and a progress bar.
        metric: On which the folder's summary and report compare the policies: a column of the results,
            or `bits_per_joule`.
        reference: The policy with which they compare the others; by default `optimizer`. On short
            blocks it is `optimizer-periodic`, which then runs wherever `optimizer` is listed.
        suite: True runs the policies in the suite's scenarios, and "long" in those of the long suite. Both
            use seeds 0 to 9, and add the stored rows of the other built-in policies, which the column
            `stored` marks. `suite_scores` gives the table.
        sample: Score stochastic models by sampled actions, as `Wrapped(..., deterministic=False)` does.

    Returns:
        The swept keywords, `policy`, `seed`, `block`, `power_w`, the scalars of `info`,
        `decision_s`, the marks `sees_future`, `within_block` and `measured_prices`, `run`, and any scalars
        that your wrappers add to `info`. Its `attrs["connections"]` says how each of your policies was
        connected.

    Raises:
        PolicyError: After everything else has run and been saved, if some episodes raised.

    Example:
        >>> settings = {"slots_per_block": 10, "blocks_per_episode": 2}
        >>> results = run(["uc", "lru"], seeds=[0], settings=settings, progress=False)
        >>> results.policy.tolist()
        ['uc', 'uc', 'lru', 'lru']
    """
    uses_workers(jobs, scheduler)  # A mistake in these must not wait for the plan, which may read a log.
    chosen = chosen_suite(suite)
    flag("sample", sample)
    folder = None if out is None else Path(out)
    stored = stored_record(folder)
    if chosen:
        usual = chosen.reference
        own_seeds = None if seeds is USUAL_SEEDS else _listed(seeds)
        check_arguments(own_seeds, sweep, "scenario" in (settings or {}))
        if policies is PAPER_POLICIES:
            raise ValueError("name the policies that the suite is to score; the built-in ones are stored")
        plan = suite_plan(chosen, env, settings or {}, _listed(policies), sample)
    else:
        sweep = {key: _listed(values) for key, values in (sweep or {}).items()}
        planned = partial(Plan.of, env, settings or {}, sweep, seeds=_listed(seeds), sample=sample)
        planned = partial(planned, defaults=stored.get("defaults", ()))
        plan = planned(_listed(policies))
        usual = stored.get("usual_reference", plan.fair_optimizer)
        is_listed = any(source == "optimizer" for source in plan.policies.values() if is_built_in(source))
        if reference is None and is_listed and usual not in plan.methods and usual != "optimizer":
            plan = planned(by_name(_listed(policies)) | {usual: usual})
    compared = [*plan.methods, *(BUILT_IN if suite else ())]
    reference = usual if reference is None else choice("reference", reference, compared)
    notes = plan.warnings() + _kept_defaults(stored)
    if any(is_estimated(point.config) for point in plan.points):
        notes.insert(0, ESTIMATE_NOTE)
    for note in notes:
        logging.getLogger("csn_gym").warning(note)
    for line in plan.channels_read() + connection_lines(plan.connections()) if progress else ():
        tqdm.write(line, file=sys.stderr)
    units = plan.units()
    execute, try_out = execution.executors(units, jobs, scheduler)
    _check_metric(metric, plan, try_out)
    if chosen and reference not in plan.methods and metric not in OUR_METRICS:
        raise ValueError(
            f"the suite's stored rows lack {metric}: make one of your own policies the reference"
        )
    done: dict[str, list[Row]] = {}
    failures: list[tuple[Unit, str]] = []
    with ExitStack() as stack:
        if folder:
            stack.enter_context(claimed(folder, RECORD))
            done, failures = resume(folder, plan, metric, try_out)
        finished = stack.enter_context(closing(execute([unit for unit in units if unit.key not in done])))
        bar = tqdm(finished, total=len(units), initial=len(done), unit="episode", disable=not progress)
        for unit, outcome in bar:
            if isinstance(outcome, str):
                failures.append((unit, outcome))
                if done.pop(unit.key, None) and folder:
                    withdraw_episode(folder, unit)
                continue
            done[unit.key] = outcome
            if folder:
                save_episode(folder, unit, outcome)
        results = _frame(plan, done)
        outages = outage_notes(plan, results)
        for note in outages:
            logging.getLogger("csn_gym").warning(note)
        if chosen:
            results = with_stored(chosen, results, plan.methods)
        results.attrs["connections"] = plan.connections()
        results.attrs["reference"] = reference
        results.attrs["channels_read"] = plan.channels_read()
        errors = _describe(failures)
        if folder:
            write_outputs(folder, results, errors, notes + outages, reference, metric)
    if errors:
        raise PolicyError(errors, results)
    return results
