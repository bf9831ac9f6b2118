"""A process pool for work that NumPy can't do without the interpreter lock."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from data_pipeline.system.resources import cores

__all__ = ["WORKER_ENVIRONMENT", "can_send", "cores", "in_processes"]

Task = TypeVar("Task")
Result = TypeVar("Result")

# Otherwise each worker would start a thread for each core, and a plug-in that uses JAX would claim the accelerator.
WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
}


def can_send(value: object) -> bool:
    """Whether another process can rebuild it. It can't import what a notebook or the main script defined."""
    try:
        return b"__main__" not in pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False


@contextlib.contextmanager
def _as_workers() -> Iterator[None]:
    """A process that is spawned inside doesn't run the user's script again, so the script needs no main guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    before = {name: os.environ[name] for name in WORKER_ENVIRONMENT if name in os.environ}
    os.environ.update(WORKER_ENVIRONMENT)
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        for name in WORKER_ENVIRONMENT:
            del os.environ[name]
        os.environ.update(before)


def _end_with_parent() -> None:
    """After a kill, a worker would go on writing beside the next run, and then wait for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def in_processes(work: Callable[[Task], Result], tasks: Sequence[Task], workers: int) -> Iterator[Result]:
    """`map`, in order, on up to `workers` processes. They are spawned: JAX's threads don't survive a fork."""
    if min(workers, len(tasks)) <= 1 or not can_send((work, tasks[0])):
        yield from map(work, tasks)
        return
    spawning = multiprocessing.get_context("spawn")
    pool = concurrent.futures.ProcessPoolExecutor(min(workers, len(tasks)), spawning, _end_with_parent)
    try:
        with _as_workers():
            results = pool.map(work, tasks)
        yield from results
    finally:
        pool.shutdown(cancel_futures=True)
