"""Run tasks in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Generator
from concurrent import futures
from functools import cache
from typing import Any

import cloudpickle

from csn_gym._util.checks import whole
from csn_gym._util.extras import require
from csn_gym._util.files import NUMERIC_SOFTWARE, differences, versions
from csn_gym._util.pickles import loads, users_modules
from csn_gym._util.threads import as_worker

Task = Callable[[], Any]  # It returns a text only if it has failed, and never a dict.
Finished = Generator[tuple[int, Any], None, None]  # a task's index, and what it returned or what ended it
_ONE_TASK = threading.Lock()
_SPENT = threading.Event()  # This process is fit for no further task.
MADE_WAY = 75  # its exit status then
DIED = (
    "The worker process died, without a Python error. The usual causes are a crash in compiled code, "
    "a call of os._exit, and the system running out of memory.\n"
)


def uses_workers(jobs: int, scheduler: str | None) -> bool:
    """Raise ValueError if the two contradict each other."""
    if whole("jobs", jobs, 1, 4096) > 1 and scheduler:
        raise ValueError("give jobs or a scheduler, not both")
    return jobs > 1 or bool(scheduler)


def check_can_be_sent(what: str, thing: object) -> None:
    """Raise ValueError if it cannot go to another process."""
    try:
        cloudpickle.dumps(thing)
    except Exception as error:
        raise ValueError(
            f"{what} cannot be sent to a worker ({type(error).__name__}: {error}): give a saved model's "
            "path or module:attribute in place of the object, or run with jobs=1"
        ) from None


@cache
def _modules_before_tasks() -> set[str]:
    return set(sys.modules)


def renew_modules() -> None:
    """For a task that has changed the user's modules, so that the next one finds them as they were.

    They are imported anew. A script may have altered those that it imported, so then the process makes way.
    """
    for name in users_modules() - {"__main__", "__mp_main__"}:
        if name in _modules_before_tasks():
            _SPENT.set()
        else:
            del sys.modules[name]


def run_packed(packed: bytes, threads: int = 1) -> Any:
    """Tasks share a process's global generators and modules, so they take turns."""
    with _ONE_TASK, as_worker(threads):
        _modules_before_tasks()
        try:
            task = loads(packed)
        except Exception:
            return f"The worker cannot load this code. Can it import it?\n{traceback.format_exc()}"
        return task()


def _run_unless_spent(packed: bytes) -> Any:
    if _SPENT.is_set():
        os._exit(MADE_WAY)
    return run_packed(packed)


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback.
    threading.Thread(target=watch, daemon=True).start()


def _in_processes(tasks: list[Task], jobs: int) -> Finished:
    """A process that dies takes no other task along."""
    from pebble import ProcessExpired, ProcessPool

    context: Any = multiprocessing.get_context("spawn")
    pool = ProcessPool(max(min(jobs, len(tasks)), 1), initializer=_end_with_parent, context=context)
    try:
        if tasks and pool.schedule(os.getpid).exception():
            guard = 'if __name__ == "__main__":'
            raise ChildProcessError(f"a worker could not start: in a script, use jobs only under {guard}")
        pending = dict(enumerate(map(cloudpickle.dumps, tasks)))
        while pending:
            running: dict[Any, int] = {}
            for index, packed in pending.items():
                running[pool.schedule(_run_unless_spent, [packed])] = index
            for future in futures.as_completed(running):
                error = future.exception()
                if getattr(error, "exitcode", None) != MADE_WAY:
                    del pending[running[future]]
                    yield running[future], DIED if isinstance(error, ProcessExpired) else future.result()
    finally:
        pool.stop()
        pool.join()


def _on_cluster(tasks: list[Task], scheduler: str) -> Finished:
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
        return importlib.import_module("csn_gym._util.workers").run_packed(packed, threads)

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        packed = map(cloudpickle.dumps, tasks)
        submitted = {client.submit(on_worker, each, pure=False): i for i, each in enumerate(packed)}
        for future in distributed.as_completed(submitted, loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = DIED
            except (futures.CancelledError, OSError):
                raise ConnectionError(
                    f"the Dask scheduler at {scheduler} was lost. What has been saved is kept, and "
                    "can be resumed"
                ) from None
            if isinstance(outcome, dict):
                raise ValueError(
                    f"a Dask worker has other software than this client: {differences(outcome, wanted)}"
                )
            yield submitted[future], outcome


def in_workers(tasks: list[Task], jobs: int, scheduler: str | None) -> Finished:
    """Yield each task as it ends."""
    return _on_cluster(tasks, scheduler) if tasks and scheduler else _in_processes(tasks, jobs)
