"""One optimiser step over all devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from data_pipeline.graphs.base import Graph
from jaxmotion.models.base import Terms
from jaxmotion.models.weights import Architecture, Params
from jaxmotion.ops.dropout import Dropout, mix
from jaxmotion.runtime import mesh, transfers
from jaxmotion.training.optimizer import make_optimizer
from jaxmotion.training.state import State, groups_of


class Carry(NamedTuple):
    """What stays on the devices from step to step.

    The host sends a step before it has read the last one's report. So the devices keep track of when the run
    ends, and a step after that changes nothing.
    """

    state: State  # in groups
    bad_steps: Int[Array, ""]  # in a row
    ended: Bool[Array, ""]


class Controls(NamedTuple):
    """What the hosts tell a step. Each has an entry for each pack, so that it travels with the packs."""

    seed: Any  # uint32; follows the run's seed and the step
    learning_rate: Any
    average_rate: Any  # the share of the new weights in their average
    max_bad_steps: Any


class Report(NamedTuple):
    loss: Float[Array, ""]
    terms: Terms
    gradient_norm: Float[Array, ""]
    applied: Bool[Array, ""]  # False if the loss or a gradient was not finite; the state is then unchanged
    bad_packs: Bool[Array, "packs"]  # those whose own loss was not finite
    stop: Bool[Array, ""]  # any host's wish, which all hosts thus learn at the same step
    ended: Bool[Array, ""]  # by that wish, or by too many bad steps


def gradients(
    architecture: Architecture, params: Params, packs: Graph, seeds: Array, together: int
) -> tuple[Params, Terms, Array]:
    """Inside `shard_map`: this device's part of the step's gradient and loss terms, and which packs broke.

    The counts don't depend on the weights, so they are summed first and each pack is divided by the total.
    """
    counts = jax.tree.map(jnp.sum, jax.vmap(architecture.bind(params).loss_counts)(packs.targets))
    counts = jax.lax.psum(counts, mesh.AXIS)

    def terms_of(params: Params, graph: Graph, seed: Array) -> Terms:
        model = architecture.bind(params)
        sums = model.loss_sums(model(graph, Dropout(architecture.config.model.dropout, seed)), graph.targets)
        return {name: sums[name] / jnp.maximum(counts[name], 1) for name in sums}

    def loss(params: Params, turn: tuple[Graph, Array]) -> tuple[Array, tuple[Terms, Array]]:
        terms = (jax.vmap(terms_of, (None, 0, 0)) if together > 1 else terms_of)(params, *turn)
        losses = jnp.stack(list(terms.values())).sum(axis=0)
        return losses.sum(), (terms, ~jnp.isfinite(losses))

    def add_turn(total: Params, turn: tuple[Graph, Array]) -> tuple[Params, Any]:
        gradient, found = jax.grad(loss, has_aux=True)(params, turn)
        return optax.tree.add(total, gradient), found

    if len(seeds) == together > 1:
        total, (terms, bad) = jax.grad(loss, has_aux=True)(params, (packs, seeds))
    else:
        leading = (len(seeds) // together, together) if together > 1 else (len(seeds),)
        turns = jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), (packs, seeds))
        total, (terms, bad) = jax.lax.scan(add_turn, optax.tree.zeros_like(params), turns)
    return total, jax.tree.map(jnp.sum, terms), bad.reshape(-1)


def make_step(
    architecture: Architecture, devices: mesh.Devices, like: tuple[Graph, Controls], together: int
) -> jax.stages.Wrapped:
    """A function like `step` below, of arrays that `devices` has placed. It uses up its `carry`.

    Args:
        like: the shapes of the packs and controls that are bundled.
        together: how many of its packs a device computes at a time. It must divide their number.
    """
    optimizer = make_optimizer(architecture.config.optimizer)
    groups = groups_of(architecture)

    def updated(state: State, gradient: Params, controls: Controls) -> State:
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.params)
        params = optax.apply_updates(state.params, optax.tree.scale(controls.learning_rate[0], updates))
        average = state.average and optax.incremental_update(params, state.average, controls.average_rate[0])
        return optax.tree.cast_like(State(params, optimizer_state, average), state)

    def step(carry: Carry, bundle: transfers.Bundle, stop: Float[Array, "packs"]) -> tuple[Carry, Report]:
        packs, controls = transfers.unbundled(bundle, like)
        own = len(stop)
        place = jax.lax.axis_index(mesh.AXIS) * own + jnp.arange(own)
        params = groups.split(carry.state.params, for_tpu=devices.all[0].platform == "tpu")
        with devices.computing(architecture.config):
            gradient, terms, bad = gradients(architecture, params, packs, mix(controls.seed, place), together)
        gradient = jax.lax.optimization_barrier(groups.join(gradient))  # or each of its readers joins it anew
        bad = jnp.sum(bad[:, None] & (place[:, None] == jnp.arange(own * len(devices))), axis=0, dtype=float)
        gradient, terms, bad, wishes = devices.total((gradient, terms, bad, stop.sum()))

        loss = jnp.stack(list(terms.values())).sum()
        norm = optax.tree.norm(gradient)
        applied = jnp.isfinite(loss + norm) & ~carry.ended
        # Not a branch, for which a GPU would stop and ask the host.
        state = optax.tree.where(applied, updated(carry.state, gradient, controls), carry.state)
        bad_steps = jnp.where(applied, 0, carry.bad_steps + 1)
        ended = carry.ended | (wishes > 0) | (bad_steps >= controls.max_bad_steps[0])
        return Carry(state, bad_steps, ended), Report(loss, terms, norm, applied, bad > 0, wishes > 0, ended)

    whole = PartitionSpec()
    split = PartitionSpec(mesh.AXIS)
    # Without check_vma a gradient stays on its device until it is summed, once, above.
    sharded = jax.shard_map(step, mesh=devices.mesh, in_specs=(whole, split, split), out_specs=whole, check_vma=False)
    return jax.jit(sharded, donate_argnums=0)
