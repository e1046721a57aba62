"""Run episodes here, in local processes, or on a Dask cluster. All give the same results."""

import logging
import traceback
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from csn_gym._util import workers
from csn_gym._util.pickles import Snapshot
from csn_gym.benchmark.naming import is_built_in, is_path, resolve
from csn_gym.benchmark.plan import Unit
from csn_gym.scoring.copies import with_evidence
from csn_gym.scoring.loop import Row, run_episode
from csn_gym.scoring.wrapped import Wrapped

# An episode's rows, or what ended it.
Finished = Generator[tuple[Unit, list[Row] | str], None, None]
Execute = Callable[[list[Unit]], Finished]
ROUNDING = 1e-9  # the share by which two runs of one episode may differ
CARRIES_OVER = (
    "It does not repeat its first episode, and it cannot be copied, so one episode would depend on another. "
    "Set its state and its seeds in reset(), or give its class."
)


def run_unit(unit: Unit) -> list[Row] | str:
    try:
        return run_episode(unit.make(), resolve(unit.source), unit.seed, unit.make.max_steps)
    except (Exception, SystemExit):
        return traceback.format_exc()


def check_can_be_sent(units: list[Unit]) -> None:
    """Raise ValueError if a policy or the env cannot go to another process."""
    parts = {f"policy {unit.policy!r}": unit.source for unit in units}
    parts["the env"] = [unit.make for unit in units if unit.seed == units[0].seed]
    for what, thing in parts.items():
        workers.check_can_be_sent(what, thing)


def _is_made_anew(source: object) -> bool:
    given = source.policy if isinstance(source, Wrapped) else source
    return is_built_in(given) or is_path(given) or isinstance(resolve(given), type)


def _snapshot(source: object) -> Snapshot | None:
    """The policy as it is now. None if every episode makes it anew, or if it cannot be copied."""
    with suppress(Exception):
        return None if _is_made_anew(source) else Snapshot(with_evidence(resolve(source)))
    return None


def _from_snapshot(unit: Unit, snapshot: Snapshot | None) -> list[Row] | str:
    with suppress(Exception):
        unit = replace(unit, source=snapshot.copy()) if snapshot else unit
    return run_unit(unit)


def repeats(before: list[Row], now: list[Row]) -> bool:
    """Whether two runs of an episode gave the same rows, but for the times."""
    tables = [pd.DataFrame(rows).drop(columns="decision_s") for rows in (before, now)]
    is_alike = len(before) == len(now) and set(tables[0]) <= set(tables[1])
    first, second = (table.reindex(columns=tables[0].columns).to_numpy(float) for table in tables)
    return is_alike and np.allclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)


def _by_identity(units: list[Unit]) -> dict[object, list[Unit]]:
    episodes: dict[object, list[Unit]] = {}
    for unit in units:
        episodes.setdefault(unit.identity, []).append(unit)
    return episodes


def _cannot_start_afresh(own: list[Unit]) -> bool:
    """An object without a snapshot must act in all its episodes itself, so it is tried twice on one."""
    if len(own) == 1 or _is_made_anew(own[0].source):
        return False
    first, again = run_unit(own[0]), run_unit(own[0])
    return isinstance(first, list) and isinstance(again, list) and not repeats(first, again)


def _in_turn(units: list[Unit], originals: dict[object, Snapshot | None], on_copies: bool) -> Finished:
    """The user's own objects act, so they may record what they see. But no score may depend on that."""
    last_rows = {}
    for unit in units:
        last_rows[unit.identity] = _from_snapshot(unit, originals[unit.identity] if on_copies else None)
        yield unit, last_rows[unit.identity]
    for identity, own in _by_identity(units).items():
        original = originals[identity]
        rows = last_rows[identity]
        if on_copies or not original or len(own) == 1 or isinstance(rows, str):
            continue
        now = _snapshot(own[-1].source)
        again = rows if now and now.data == original.data else _from_snapshot(own[-1], original)
        if not isinstance(again, str) and not repeats(rows, again):
            logging.getLogger("csn_gym").warning(
                "Policy %r carries something over from one episode to the next, so its episodes run again, "
                "each on a copy of it as it was handed in. Set its state and its seeds in reset().",
                own[0].policy,
            )
            yield from ((unit, _from_snapshot(unit, original)) for unit in own)


def _on_a_copy(unit: Unit) -> list[Row] | str:
    return _from_snapshot(unit, _snapshot(unit.source))


def start(units: list[Unit], jobs: int, scheduler: str | None, on_copies: bool = False) -> Finished:
    """Yield each episode as it ends. With `on_copies`, the user's objects stay untouched here too."""
    episodes = _by_identity(units)
    originals = {identity: _snapshot(own[0].source) for identity, own in episodes.items()}
    uncopied = [identity for identity, original in originals.items() if original is None]
    refused = {identity for identity in uncopied if _cannot_start_afresh(episodes[identity])}
    yield from ((unit, CARRIES_OVER) for unit in units if unit.identity in refused)
    units = [unit for unit in units if unit.identity not in refused]
    if not workers.uses_workers(jobs, scheduler):
        yield from _in_turn(units, originals, on_copies)
        return
    sent = [replace(unit, source=with_evidence(unit.source)) for unit in units]
    tasks: list[workers.Task] = [partial(_on_a_copy, unit) for unit in sent]
    with closing(workers.in_workers(tasks, jobs, scheduler)) as finished:
        yield from ((units[index], outcome) for index, outcome in finished)
