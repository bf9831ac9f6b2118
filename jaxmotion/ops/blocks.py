"""Attention within each scene of a pack, without the logits between scenes that a mask would throw away."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmotion.ops.dropout import Dropout
from jaxmotion.ops.sequences import attend

Rows = Float[Array, "rows width"]

_WINDOWS = (0.25, 0.36, 0.5, 0.7, 1.0)  # as shares of all rows; each costs twice the one before


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def attend_in_blocks(query: Rows, key: Rows, value: Rows, sizes: Int[Array, "blocks"], heads: int) -> Rows:
    """Multi-head self-attention within blocks of consecutive rows, such as the scenes of a pack.

    `sizes` has each block's number of rows, from the first row on. Gives each row's weighted sum of its block's values,
    and zeros for the rows after the last block.
    """
    return _sum_over_blocks(lambda inside, *rows: (_attend(inside, heads, *rows),), (query, key, value), sizes, 1)[0]


def _forward(query: Rows, key: Rows, value: Rows, sizes: Array, heads: int) -> tuple[Rows, Any]:
    return attend_in_blocks(query, key, value, sizes, heads), (query, key, value, sizes)


def _backward(heads: int, kept: Any, cotangent: Rows) -> tuple[Array | None, ...]:
    """Computes a block again. JAX's own rule would keep the intermediate arrays of every size of window."""

    def pull_back(inside: Array, cotangent: Rows, *rows: Rows) -> tuple[Rows, ...]:
        return jax.vjp(functools.partial(_attend, inside, heads), *rows)[1](cotangent)

    *rows, sizes = kept
    return *_sum_over_blocks(pull_back, (cotangent, *rows), sizes, 3), None


attend_in_blocks.defvjp(_forward, _backward)


def _attend(inside: Array, heads: int, query: Rows, key: Rows, value: Rows) -> Rows:
    return attend(query[None], key[None], value[None], heads, inside[None], Dropout())[0] * inside[:, None]


def _sum_over_blocks(
    function: Callable[..., tuple[Rows, ...]], arrays: tuple[Rows, ...], sizes: Array, results: int
) -> tuple[Rows, ...]:
    """`function(inside, *arrays)` gets the smallest window that holds a block, and gives zeros outside the block."""
    rows = len(arrays[0])
    windows = np.unique(np.ceil(rows * np.array(_WINDOWS)).astype(int))

    def in_window(length: int, totals: tuple[Rows, ...], start: Array, size: Array) -> tuple[Rows, ...]:
        first = jnp.minimum(start, rows - length)
        row = first + jnp.arange(length)
        window = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=length)
        parts = function((row >= start) & (row < start + size), *map(window, arrays))
        return tuple(
            jax.lax.dynamic_update_slice_in_dim(total, window(total) + part, first, axis=0)
            for total, part in zip(totals, parts, strict=True)
        )

    branches: list[Callable[..., tuple[Rows, ...]]] = [lambda totals, *_: totals]
    branches += [functools.partial(in_window, length) for length in windows.tolist()]

    def add(totals: tuple[Rows, ...], block: tuple[Array, Array]) -> tuple[tuple[Rows, ...], None]:
        return jax.lax.switch((block[1] > np.array([0, *windows])).sum(), branches, totals, *block), None

    return jax.lax.scan(add, (jnp.zeros_like(arrays[0]),) * results, (jnp.cumsum(sizes) - sizes, sizes))[0]
