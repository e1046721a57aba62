"""Run episodes here, in local processes, or on a Dask cluster. All give the same results."""

import logging
import multiprocessing
import os
import signal
import threading
import traceback
from collections import deque
from collections.abc import Generator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import suppress
from dataclasses import replace

import cloudpickle
import numpy as np
import pandas as pd

from csn_gym._util.extras import require
from csn_gym._util.files import NUMERIC_SOFTWARE, differences, versions
from csn_gym._util.threads import as_worker
from csn_gym.benchmark.naming import is_built_in, is_path, resolve
from csn_gym.benchmark.plan import Unit
from csn_gym.scoring.copies import with_evidence
from csn_gym.scoring.loop import Row, run_episode
from csn_gym.scoring.wrapped import Wrapped

# An episode's rows, or what ended it.
Finished = Generator[tuple[Unit, list[Row] | str], None, None]
ROUNDING = 1e-9  # the share by which two runs of one episode may differ
_ONE_EPISODE = threading.Lock()
DIED = (
    "The worker process died during this episode, without a Python error. The usual causes are a crash "
    "in compiled code, a call of os._exit, and the system running out of memory.\n"
)


def run_unit(unit: Unit) -> list[Row] | str:
    try:
        return run_episode(unit.make(), resolve(unit.source), unit.seed, unit.make.max_steps)
    except (Exception, SystemExit):
        return traceback.format_exc()


def _packed(unit: Unit) -> bytes:
    return cloudpickle.dumps(replace(unit, source=with_evidence(unit.source)))


def check_can_be_sent(units: list[Unit]) -> None:
    """Raise ValueError if a policy or the env cannot go to another process."""
    parts = {f"policy {unit.policy!r}": unit.source for unit in units}
    parts["the env"] = [unit.make for unit in units if unit.seed == units[0].seed]
    for what, thing in parts.items():
        try:
            cloudpickle.dumps(thing)
        except Exception as error:
            raise ValueError(
                f"{what} cannot be sent to a worker ({type(error).__name__}: {error}): give a saved model's "
                "path or module:attribute in place of the object, or run with jobs=1"
            ) from None


def _snapshot(source: object) -> bytes | None:
    """The policy as it is now. None if every episode makes it anew, or if it cannot be copied."""
    with suppress(Exception):
        given = source.policy if isinstance(source, Wrapped) else source
        if not (is_built_in(given) or is_path(given) or isinstance(resolve(given), type)):
            return cloudpickle.dumps(with_evidence(resolve(source)))
    return None


def _from_snapshot(unit: Unit, snapshot: bytes | None) -> list[Row] | str:
    with suppress(Exception):
        unit = replace(unit, source=cloudpickle.loads(snapshot)) if snapshot else unit
    return run_unit(unit)


def run_packed(packed: bytes, threads: int = 1) -> list[Row] | str:
    """Episodes share a process's global generators and modules, so they take turns, each on a copy."""
    try:
        unit = cloudpickle.loads(packed)
    except Exception:
        return f"The worker cannot load this episode's code. Can it import it?\n{traceback.format_exc()}"
    with _ONE_EPISODE, as_worker(threads):
        return _from_snapshot(unit, _snapshot(unit.source))


def repeats(before: list[Row], now: list[Row]) -> bool:
    """Whether two runs of an episode gave the same rows, but for the times."""
    tables = [pd.DataFrame(rows).drop(columns="decision_s") for rows in (before, now)]
    is_alike = len(before) == len(now) and set(tables[0]) <= set(tables[1])
    first, second = (table.reindex(columns=tables[0].columns).to_numpy(float) for table in tables)
    return is_alike and np.allclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)


def _in_turn(units: list[Unit], on_copies: bool) -> Finished:
    """The user's own objects act, so they may record what they see. But no score may depend on that."""
    episodes: dict[object, list[Unit]] = {}
    for unit in units:
        episodes.setdefault(unit.identity, []).append(unit)
    originals = {identity: _snapshot(own[0].source) for identity, own in episodes.items()}
    last_rows = {}
    for unit in units:
        last_rows[unit.identity] = _from_snapshot(unit, originals[unit.identity] if on_copies else None)
        yield unit, last_rows[unit.identity]
    for identity, own in episodes.items():
        original = originals[identity]
        rows = last_rows[identity]
        if on_copies or not original or len(own) == 1 or isinstance(rows, str):
            continue
        again = rows if _snapshot(own[-1].source) == original else _from_snapshot(own[-1], original)
        if not isinstance(again, str) and not repeats(rows, again):
            logging.getLogger("csn_gym").warning(
                "Policy %r carries something over from one episode to the next, so its episodes run again, "
                "each on a copy of it as it was handed in. Set its state and its seeds in reset().",
                own[0].policy,
            )
            yield from ((unit, _from_snapshot(unit, original)) for unit in own)


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback.
    threading.Thread(target=watch, daemon=True).start()


class _Worker:
    """One process with one episode at a time, so that its death takes no other episode along."""

    def __init__(self) -> None:
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)
        self.started = self.pool.submit(os.getpid)

    def check_started(self) -> None:
        if self.started.exception():
            raise ChildProcessError(
                "a worker process could not start: in a script, call run(jobs=...) under "
                'if __name__ == "__main__":'
            )


def _in_processes(units: list[Unit], jobs: int) -> Finished:
    pending = deque(units)
    workers = [_Worker() for _ in range(min(jobs, len(units)))]
    idle = list(workers)
    running: dict[Future[list[Row] | str], tuple[_Worker, Unit]] = {}
    try:
        while pending or running:
            while pending and idle:
                worker = idle.pop()
                try:
                    future = worker.pool.submit(run_packed, _packed(pending[0]))
                    running[future] = worker, pending.popleft()
                except BrokenExecutor:  # It has died, in its last episode or since.
                    worker.check_started()
                    workers.append(_Worker())
                    idle.append(workers[-1])
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, unit = running.pop(future)
                worker.check_started()
                idle.append(worker)
                yield unit, DIED if isinstance(future.exception(), BrokenExecutor) else future.result()
    finally:
        for worker in workers:
            worker.pool.shutdown(cancel_futures=True)


def _on_cluster(units: list[Unit], scheduler: str) -> Finished:
    """The scheduler runs again whatever a lost worker was doing."""
    require("dask", "a scheduler", "distributed")
    import distributed

    wanted = {name: versions()[name] for name in NUMERIC_SOFTWARE}

    def on_worker(packed: bytes) -> object:  # Nested, so it is sent whole, and runs beside any csn-gym.
        import importlib

        found = {}
        for name in wanted:
            try:
                found[name] = importlib.import_module(name.replace("-", "_")).__version__
            except ImportError:
                found[name] = None
        if found != wanted:
            return found
        threads = importlib.import_module("distributed").get_worker().state.nthreads
        return importlib.import_module("csn_gym.benchmark.execution").run_packed(packed, threads)

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        futures = {client.submit(on_worker, _packed(unit), pure=False): unit for unit in units}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = DIED
            except (CancelledError, OSError):
                raise ConnectionError(
                    f"the Dask scheduler at {scheduler} was lost. With an output folder, the same call runs "
                    "only the episodes that are missing"
                ) from None
            if isinstance(outcome, dict):
                raise ValueError(
                    f"a Dask worker has other software than this client: {differences(outcome, wanted)}"
                )
            yield futures[future], outcome


def start(units: list[Unit], jobs: int, scheduler: str | None, on_copies: bool = False) -> Finished:
    """Yield each episode as it ends. With `on_copies`, the user's objects stay untouched here too."""
    if units and scheduler:
        return _on_cluster(units, scheduler)
    return _in_processes(units, jobs) if jobs > 1 else _in_turn(units, on_copies)
