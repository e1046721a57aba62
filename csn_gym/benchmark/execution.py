"""Run episodes here, in local processes, or on a Dask cluster. All give the same results."""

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

import cloudpickle

from csn_gym._util.extras import require
from csn_gym._util.files import NUMERIC_SOFTWARE, differences, versions
from csn_gym._util.threads import as_worker
from csn_gym.benchmark.naming import resolve
from csn_gym.benchmark.plan import Unit
from csn_gym.scoring.loop import Row, run_episode

# An episode's rows, or what ended it.
Finished = Generator[tuple[Unit, list[Row] | str], None, None]
DIED = (
    "The worker process died during this episode, without a Python error. The usual causes are a crash "
    "in compiled code, a call of os._exit, and the system running out of memory.\n"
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
        try:
            cloudpickle.dumps(thing)
        except Exception as error:
            raise ValueError(
                f"{what} cannot be sent to a worker ({type(error).__name__}: {error}): give a saved model's "
                "path or module:attribute in place of the object, or run with jobs=1"
            ) from None


def run_packed(packed: bytes) -> list[Row] | str:
    try:
        unit = cloudpickle.loads(packed)
    except Exception:
        return f"The worker cannot load this episode's code. Can it import it?\n{traceback.format_exc()}"
    with as_worker():
        return run_unit(unit)


def _in_turn(units: list[Unit]) -> Finished:
    for unit in units:
        yield unit, run_unit(unit)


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
                    future = worker.pool.submit(run_packed, cloudpickle.dumps(pending[0]))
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
        return importlib.import_module("csn_gym.benchmark.execution").run_packed(packed)

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        futures = {client.submit(on_worker, cloudpickle.dumps(unit), pure=False): unit for unit in units}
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


def start(units: list[Unit], jobs: int, scheduler: str | None) -> Finished:
    """Yield each episode as it ends."""
    if units and scheduler:
        return _on_cluster(units, scheduler)
    return _in_processes(units, jobs) if jobs > 1 else _in_turn(units)
