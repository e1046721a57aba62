"""Threads for the slots of a block."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_IN_WORKER = ContextVar("in_worker", default=0)  # the threads that the worker has


def available_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def as_worker(threads: int = 1) -> Iterator[None]:
    """Count as a worker, although this process may have no parent: a Dask worker, for one."""
    token = _IN_WORKER.set(threads)
    try:
        yield
    finally:
        _IN_WORKER.reset(token)


def thread_count(threads: int | None) -> int:
    """By default all cores, but in a worker only its own, as its siblings use the others."""
    return threads or _IN_WORKER.get() or (1 if multiprocessing.parent_process() else available_cores())


def on_threads(task: Callable[[], None], threads: int | None, most: int) -> None:
    """Run `task` here and on further threads. None outlives the call, so forking afterwards is safe."""
    n_threads = 1 if most <= 1 else min(thread_count(threads), most)
    if n_threads == 1:
        return task()
    with ThreadPoolExecutor(n_threads - 1) as pool:
        helpers = [pool.submit(task) for _ in range(n_threads - 1)]
        task()
        for helper in helpers:
            helper.result()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Waking a second thread of torch takes longer than one decision. It imports no torch."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        yield
