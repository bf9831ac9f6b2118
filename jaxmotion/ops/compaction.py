"""Moves the best groups of edges of each receiver into a smaller, fixed number of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jraph
from jaxtyping import Array, Bool, Float, Int


class Compacted(NamedTuple):
    group: Int[Array, "slots"]  # which group each slot takes its edge from
    member: Int[Array, "slots"]  # and which edge of that group
    mask: Bool[Array, "slots"]
    rank: Int[Array, "groups"]  # among its receiver's groups that found room, from 0; else -1


def compact(
    scores: Float[Array, "groups"],
    sizes: Int[Array, "groups"],
    receivers: Int[Array, "groups"],
    room: Int[Array, "receivers"],
    slots: int,
) -> Compacted:
    """Takes whole groups, the highest score first, until one doesn't fit the receiver's room.

    A group of size 0 is not wanted. `receivers` ascend, and their rooms lie end to end in the slots. No
    receiver's result depends on another's, so it doesn't depend on the pack either.
    """
    numbers = jnp.arange(len(scores))
    _, _, order = jax.lax.sort((receivers, jnp.where(sizes > 0, -scores, jnp.inf), numbers), num_keys=2)
    sizes = sizes[order]

    def before_in_receiver(counts: Array) -> Array:
        totals = jraph.segment_sum(counts, receivers, len(room), indices_are_sorted=True)
        return _before(counts) - _before(totals)[receivers]

    place = before_in_receiver(sizes)
    fits = (sizes > 0) & (place + sizes <= room[receivers])
    first_slot = jnp.where(fits, _before(room)[receivers] + place, slots)
    taken = jax.lax.cummax(jnp.zeros(slots, int).at[first_slot].set(numbers, mode="drop"))
    member = jnp.arange(slots) - first_slot[taken]
    mask = (member >= 0) & (member < sizes[taken])
    rank = jnp.zeros_like(order).at[order].set(jnp.where(fits, before_in_receiver(jnp.ones_like(order)), -1))
    return Compacted(order[taken], member * mask, mask, rank)


def _before(counts: Int[Array, "rows"]) -> Int[Array, "rows"]:
    return jnp.cumsum(counts) - counts
