"""Sums and maxima over rows whose segment numbers ascend: by jraph, or for ONNX without any scatter."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import jraph
import numpy as np
from jaxtyping import Array, Float, Int

Rows = Float[Array, "rows width"]
Segments = Int[Array, "rows"]

# The rows that one round of `_scanned` reduces, and that one round searches. More mean fewer but larger operators.
_JOINED = 4
_SEARCHED = 32
_SCATTERS = contextvars.ContextVar("scatters", default=True)


@contextlib.contextmanager
def without_scatters() -> Iterator[None]:
    """A context in which the segment ops are traced without scatters, whose ONNX form has data-dependent shapes."""
    token = _SCATTERS.set(False)
    try:
        yield
    finally:
        _SCATTERS.reset(token)


def segment_sum(values: Rows, segments: Segments, count: int) -> Float[Array, "count width"]:
    """The sum of each segment's rows."""
    if _SCATTERS.get():
        return jraph.segment_sum(values, segments, count, indices_are_sorted=True)
    return _scanned(jnp.sum, 0, values, segments, count)


def segment_max(values: Rows, segments: Segments, count: int) -> Float[Array, "count width"]:
    """The maximum of each segment's rows, and minus infinity for a segment without any."""
    if _SCATTERS.get():
        return jraph.segment_max(values, segments, count, indices_are_sorted=True)
    return _scanned(jnp.max, -np.inf, values, segments, count)


def _scanned(reduce: Callable[..., Array], empty: float, values: Rows, segments: Segments, count: int) -> Array:
    """Each row takes in the three that lie 1, then 4, 16, ... apart before it, if they are of its segment.

    So a segment's last row ends with them all, and a search finds that row.
    """
    rows = len(segments)
    for span in _spans(rows, _JOINED):
        earlier = np.arange(rows, dtype=np.int32) - span * np.arange(_JOINED, dtype=np.int32)[:, None]
        inside = np.maximum(earlier, 0)
        same = (_take(segments, inside) == segments) & (earlier >= 0)
        values = reduce(jnp.where(same[..., None], _take(values, inside), empty), axis=0)

    wanted = np.arange(count, dtype=np.int32)
    last = jnp.zeros(count, np.int32)
    for span in reversed(_spans(rows, _SEARCHED)):
        later = jnp.minimum(last + span * np.arange(_SEARCHED, dtype=np.int32)[:, None], rows - 1)
        last = jnp.where(_take(segments, later) <= wanted, later, 0).max(axis=0)
    return jnp.where((_take(segments, last) == wanted)[:, None], _take(values, last), empty)


def _spans(rows: int, factor: int) -> list[int]:
    return [factor**power for power in range(32) if factor**power < rows]


def _take(array: Array, rows: Any) -> Array:
    return jnp.asarray(array).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
