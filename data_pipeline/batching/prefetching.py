"""Grain makes the batches ahead of their steps, in a thread or in worker processes."""

import itertools
import signal
from collections.abc import Callable, Generator
from typing import TypeVar

import grain
from absl import flags

from data_pipeline.system import parallel

Batch = TypeVar("Batch")


def prefetched(make: Callable[[int], Batch], start: int, stop: int, workers: int) -> Generator[Batch, None, None]:
    """`make` of each step from `start` up to `stop`, in order. With 0 workers, a thread makes them."""
    steps = grain.MapDataset.range(start, stop)
    dataset = steps.map(make).to_iter_dataset(grain.ReadOptions(num_threads=1, prefetch_buffer_size=2))
    if workers:
        if not flags.FLAGS.is_parsed():  # Grain reads its own flags
            flags.FLAGS.mark_as_parsed()
        dataset = dataset.mp_prefetch(
            grain.MultiprocessingOptions(workers, per_worker_buffer_size=2), _leave_signals_to_parent
        )
    iterator = iter(dataset)
    try:
        with parallel.without_main_script():  # the first batch starts the workers
            first = list(itertools.islice(iterator, 1))
        yield from itertools.chain(first, iterator if first else ())
    finally:
        iterator.close()


def _leave_signals_to_parent(worker: int, workers: int) -> None:
    """Slurm and Ctrl-C signal every process of a job. Workers must go on until training has its checkpoint."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
