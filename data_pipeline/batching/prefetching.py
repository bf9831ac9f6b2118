"""Grain makes the batches ahead of their steps, in a thread or with the help of worker processes."""

import contextlib
import functools
import pickle
import queue
from collections.abc import Callable, Generator
from typing import TypeVar

from data_pipeline.system.workers import Worker

Batch = TypeVar("Batch")


def prefetched(make: Callable[[int], Batch], start: int, stop: int, workers: int) -> Generator[Batch, None, None]:
    """`make` of each step from `start` up to `stop`, in order. With 0 workers, a thread makes them.

    Grain's own worker processes would cost shared memory, and two open files for each array of a batch.
    """
    import grain  # here, since workers import this module and don't need it

    if start >= stop:
        return
    workers = min(workers, stop - start)
    with contextlib.ExitStack() as started:
        if workers:
            work = pickle.dumps(make)
            idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
            for _ in range(workers):
                idle.put(started.enter_context(contextlib.closing(Worker(work))))
            make = functools.partial(_in_a_worker, idle)
        threads = max(workers, 1)
        options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=2 * threads)
        batches = iter(grain.MapDataset.range(start, stop).map(make).to_iter_dataset(options))
        yield from started.enter_context(contextlib.closing(batches))


def _in_a_worker(idle: "queue.SimpleQueue[Worker]", step: int) -> Batch:  # type: ignore[type-var]
    worker = idle.get()
    try:
        return worker(step)
    finally:
        idle.put(worker)
