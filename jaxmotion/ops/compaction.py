"""Moves the best groups of edges of each receiver into a smaller, fixed number of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_ONE_GROUP = 1 << 18  # a group counts as this plus its size, so that one sum gives both a rank and a place


class Compacted(NamedTuple):
    """Which edge lies in each slot after `compact`, and which groups found room."""

    group: Int[Array, "slots"]  # which group each slot takes its edge from, counted over all tiles
    member: Int[Array, "slots"]  # and which edge of that group
    mask: Bool[Array, "slots"]
    rank: Int[Array, "tiles width"]  # among its receiver's groups that found room, from 0; else -1


def compact(
    scores: Float[Array, "tiles width"] | None,
    sizes: Int[Array, "tiles width"],
    receivers: Int[Array, "tiles"],
    room: Int[Array, "receivers"],
    slots: int,
) -> Compacted:
    """Assigns `slots` to the best-scoring groups of edges of each receiver, and says which edge fills each slot.

    `scores` and `sizes` describe the groups, and a group of size 0 is not wanted. A receiver takes whole groups, the
    highest score first, until one doesn't fit its `room`. `receivers` ascend, and their rooms lie end to end in the
    slots. No receiver's result depends on another's, so it doesn't depend on the pack either.

    Without scores, groups are taken in their order, which is far quicker.
    """
    values = sizes + _ONE_GROUP * (sizes > 0)
    before = _sum_over_earlier(values, receivers) if scores is None else _sum_over_better(scores, values, receivers)
    rank, place = jnp.divmod(before, _ONE_GROUP)
    fits = (sizes > 0) & (place + sizes <= room[receivers, None])
    first_slot = jnp.where(fits, (jnp.cumsum(room) - room)[receivers, None] + place, slots).reshape(-1)
    starting = jnp.full(slots, -1).at[first_slot].set(jnp.arange(sizes.size), mode="drop")
    start = jax.lax.cummax(jnp.arange(slots) * (starting >= 0))
    group = starting[start]
    member = jnp.arange(slots) - start
    mask = (group >= 0) & (member < sizes.reshape(-1)[group])
    return Compacted(group * mask, member * mask, mask, jnp.where(fits, rank, -1))


def _sum_over_earlier(values: Int[Array, "tiles width"], receivers: Int[Array, "tiles"]) -> Int[Array, "tiles width"]:
    """Of the values of the same receiver's earlier groups. If the running sum overflows, its differences hold."""
    running = jnp.cumsum(values).reshape(values.shape) - values
    first_tile = jax.lax.cummax(jnp.arange(len(receivers)) * (receivers != jnp.roll(receivers, 1)))
    return running - running[first_tile, :1]


def _sum_over_better(
    scores: Float[Array, "tiles width"], values: Int[Array, "tiles width"], receivers: Int[Array, "tiles"]
) -> Int[Array, "tiles width"]:
    """Of the values of the same receiver's groups that score higher, or the same and come earlier.

    A receiver has few tiles, so comparing each with those around it is much cheaper than a sort.
    """
    scores, values, columns = scores.T, values.T, range(scores.shape[1])
    last_wanted = jnp.max(jnp.arange(len(receivers)) * (values > 0).any(axis=0), initial=0)

    def alike(distance: Array) -> Bool[Array, "tiles"]:
        """Whether the tile so far back is the same receiver's. Padding doesn't keep the loop going."""
        tile = jnp.arange(len(receivers))
        return (jnp.roll(receivers, distance) == receivers) & (distance <= tile) & (tile <= last_wanted)

    def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, total = carry
        back = alike(distance)
        ahead = jnp.roll(alike(distance), -distance)
        earlier, later = ((jnp.roll(scores, d, 1), jnp.roll(values, d, 1)) for d in (distance, -distance))
        total += back * sum((earlier[0][k] >= scores) * earlier[1][k] for k in columns)
        return distance + 1, total + ahead * sum((later[0][k] > scores) * later[1][k] for k in columns)

    column = np.array(columns)[:, None]
    own = sum(jnp.where(k < column, scores[k] >= scores, scores[k] > scores) * values[k] for k in columns)
    return jax.lax.while_loop(lambda carry: alike(carry[0]).any(), compare, (jnp.array(1), jnp.asarray(own)))[1].T
