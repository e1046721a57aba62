"""Run episodes here, in local processes, or on a Dask cluster. All give the same results."""

import traceback
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial

from csn_gym._util import workers
from csn_gym.benchmark.fresh_starts import Original, Outcome
from csn_gym.benchmark.naming import is_built_in, is_path, resolve
from csn_gym.benchmark.plan import Unit
from csn_gym.scoring.copies import with_evidence
from csn_gym.scoring.loop import run_episode
from csn_gym.scoring.wrapped import Wrapped

Finished = Generator[tuple[Unit, Outcome], None, None]  # A unit's last outcome is the one that counts.
Execute = Callable[[list[Unit]], Finished]


def run_unit(unit: Unit) -> Outcome:
    try:
        return run_episode(unit.make(), resolve(unit.source), unit.seed, unit.make.max_steps)
    except (Exception, SystemExit):
        return traceback.format_exc()


def _is_made_anew(source: object) -> bool:
    given = source.policy if isinstance(source, Wrapped) else source
    return is_built_in(given) or is_path(given)


def _in_worker(unit: Unit) -> Outcome:
    if _is_made_anew(unit.source):
        return run_unit(unit)
    original = Original([unit], run_unit)
    outcome = original.aside(unit)
    if original.may_have_changed():
        workers.renew_modules()
    return outcome


def _in_workers(units: list[Unit], jobs: int, scheduler: str | None) -> Finished:
    sent = [replace(unit, source=with_evidence(unit.source)) for unit in units]
    tasks: list[workers.Task] = [partial(_in_worker, unit) for unit in sent]
    with closing(workers.in_workers(tasks, jobs, scheduler)) as finished:
        yield from ((units[index], outcome) for index, outcome in finished)


def _in_turn(units: list[Unit], originals: dict[str, Original], is_trial: bool) -> Finished:
    last = {unit.policy: unit for unit in units}
    for unit in units:
        if original := originals.get(unit.policy):
            yield from original.episodes(unit, unit is last[unit.policy], is_trial)
        else:
            yield unit, run_unit(unit)


def executors(units: list[Unit], jobs: int, scheduler: str | None) -> tuple[Execute, Execute]:
    """What runs some of these `units`, and what only tries some. Raise ValueError if they cannot be sent."""
    if workers.uses_workers(jobs, scheduler):
        parts = {f"policy {unit.policy!r}": unit.source for unit in units}
        parts["the env"] = [unit.make for unit in units if unit.seed == units[0].seed]
        for what, thing in parts.items():
            workers.check_can_be_sent(what, thing)
        execute = partial(_in_workers, jobs=jobs, scheduler=scheduler)
        return execute, execute
    of_users = {unit.policy for unit in units if not _is_made_anew(unit.source)}
    originals = {
        name: Original([unit for unit in units if unit.policy == name], run_unit) for name in of_users
    }
    in_turn = partial(_in_turn, originals=originals)
    return partial(in_turn, is_trial=False), partial(in_turn, is_trial=True)
