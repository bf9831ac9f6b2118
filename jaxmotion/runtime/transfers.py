"""Many arrays with a row for each pack, sent to the devices as a few, and ahead of their use."""

import collections
import concurrent.futures
import itertools
import math
from collections.abc import Generator, Iterator
from typing import Any, TypeVar

import jax

Bundle = dict[str, Any]  # by type, an array [packs, values]; and each large array by itself
Item = TypeVar("Item")

_CARRIERS = {"bool": "uint8", "uint32": "int32"}  # the way there and back is exact
_AHEAD = 2
_LARGE = 1 << 16  # values in a pack. A TPU's compiler takes minutes to give a larger array its shape again


def _carrier(leaf: Any) -> str:
    name = jax.dtypes.canonicalize_dtype(leaf.dtype).name
    return _CARRIERS.get(name, name)


def _name_alone(number: int, leaf: Any) -> str | None:
    return f"array_{number}" if math.prod(leaf.shape[1:]) > _LARGE else None


def bundled(tree: Any) -> Bundle:
    """Of NumPy's arrays, or of JAX's."""
    alone = {}
    parts = collections.defaultdict(list)
    for number, leaf in enumerate(jax.tree.leaves(tree)):
        carrier = _carrier(leaf)
        if name := _name_alone(number, leaf):
            alone[name] = leaf.astype(carrier, copy=False)
        else:
            parts[carrier].append(leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).astype(carrier, copy=False))
    joined = {carrier: rows[0].__array_namespace__().concatenate(rows, axis=1) for carrier, rows in parts.items()}
    return joined | alone


def unbundled(bundle: Bundle, like: Any) -> Any:
    """The inverse, for any number of packs."""
    taken: dict[str, int] = collections.Counter()

    def take(number: int, leaf: Any) -> Any:
        if name := _name_alone(number, leaf):
            rows = bundle[name]
        else:
            carrier = _carrier(leaf)
            start = taken[carrier]
            taken[carrier] += math.prod(leaf.shape[1:])
            rows = bundle[carrier][:, start : taken[carrier]]
        return rows.reshape(len(rows), *leaf.shape[1:]).astype(jax.dtypes.canonicalize_dtype(leaf.dtype))

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, itertools.starmap(take, enumerate(leaves)))


def ahead(items: Iterator[Item]) -> Generator[Item, None, None]:
    """After the first item, a thread draws the next ones while the caller works. None may be None."""
    first = list(itertools.islice(items, 1))  # it may start processes, which belong to the caller's thread
    thread = concurrent.futures.ThreadPoolExecutor(1)
    try:
        coming = collections.deque(thread.submit(next, items, None) for _ in range(_AHEAD))
        yield from first
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, items, None))
            yield item
    finally:
        thread.shutdown(cancel_futures=True)
