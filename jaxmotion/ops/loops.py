"""Short loops of a model, which a GPU gets without the loop.

In a loop, a GPU launches a kernel for each array that a turn keeps for the gradient, and for each gradient that it
adds to. Without the loop most of these fuse with their neighbours. Other devices would only compile for longer.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

_UNROLLED = contextvars.ContextVar("unrolled", default=False)


@contextlib.contextmanager
def unrolled(enabled: bool) -> Iterator[None]:
    """A context in which `scan` and `map_rows` are traced without a loop, if `enabled`."""
    token = _UNROLLED.set(enabled)
    try:
        yield
    finally:
        _UNROLLED.reset(token)


def scan(turn: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any, reverse: bool = False) -> Any:
    """Calls `turn(carry, row)` for each row of `inputs`, and gives the last carry and the stacked outputs.

    It is `jax.lax.scan`, or a Python loop inside `unrolled`.
    """
    if not _UNROLLED.get():
        return jax.lax.scan(turn, carry, inputs, reverse=reverse)
    arrays, structure = jax.tree.flatten(inputs)
    order = -1 if reverse else 1
    traced_once = jax.jit(turn)
    outputs = []
    for rows in list(zip(*map(jnp.unstack, arrays), strict=True))[::order]:
        carry, output = traced_once(carry, jax.tree.unflatten(structure, rows))
        outputs.append(output)
    return carry, jax.tree.map(lambda *each: jnp.stack(each), *outputs[::order])


def map_rows(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Applies `function` to each row of `inputs`, and stacks the results: in a loop, or at once inside `unrolled`."""
    return jax.vmap(function)(inputs) if _UNROLLED.get() else jax.lax.map(function, inputs)
