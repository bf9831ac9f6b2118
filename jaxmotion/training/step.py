"""One optimiser step over all devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float

from data_pipeline.graphs.base import Graph
from jaxmotion.models.base import Terms
from jaxmotion.ops.dropout import Dropout, mix
from jaxmotion.training import mesh
from jaxmotion.training.optimizer import make_optimizer
from jaxmotion.weights import Architecture, Params


class State(NamedTuple):
    params: Params
    optimizer: optax.OptState


class Controls(NamedTuple):
    """What the hosts tell a step. Each has an entry for each pack, so that it is sharded as they are."""

    seed: Any  # uint32; follows the run's seed and the step
    learning_rate: Any
    stop: Any  # 1 from a host that wants the run to end


class Report(NamedTuple):
    loss: Float[Array, ""]
    terms: Terms
    gradient_norm: Float[Array, ""]
    applied: Bool[Array, ""]  # False if the loss or a gradient was not finite; the state is then unchanged
    bad_packs: Bool[Array, "packs"]
    stop: Bool[Array, ""]  # any host's wish, which all hosts thus learn at the same step


def initial_state(architecture: Architecture, params: Params) -> State:
    return State(params, make_optimizer(architecture.config.optimizer).init(params))


def gradients(architecture: Architecture, params: Params, packs: Graph, seeds: Array) -> tuple[Params, Terms, Array]:
    """Inside `shard_map`: this device's part of the step's gradient and loss terms, and which packs broke.

    The counts don't depend on the weights, so they are summed first and each pack is divided by the total.
    """
    counts = jax.tree.map(jnp.sum, jax.vmap(architecture.bind(params).loss_counts)(packs.targets))
    counts = jax.lax.psum(counts, mesh.AXIS)

    def loss(params: Params, graph: Graph, seed: Array) -> tuple[Array, Terms]:
        model = architecture.bind(params)
        sums = model.loss_sums(model(graph, Dropout(architecture.config.model.dropout, seed)), graph.targets)
        terms = {name: sums[name] / jnp.maximum(counts[name], 1) for name in sums}
        return jnp.stack(list(terms.values())).sum(), terms

    def add_pack(total: Array, pack: tuple[Graph, Array]) -> tuple[Array, tuple[Terms, Array]]:
        (value, terms), gradient = jax.value_and_grad(loss, has_aux=True)(params, *pack)
        flat, _ = ravel_pytree(gradient)
        return total + flat, (terms, ~jnp.isfinite(value + jnp.vdot(flat, flat)))

    flat, unflatten = ravel_pytree(params)
    total, (terms, bad) = jax.lax.scan(add_pack, jnp.zeros_like(flat), (packs, seeds))
    return unflatten(total), jax.tree.map(jnp.sum, terms), bad


def sum_over_devices(tree: Any) -> Any:
    """In one collective, whatever the number of arrays."""
    flat, unflatten = ravel_pytree(tree)
    return unflatten(jax.lax.psum(flat, mesh.AXIS))


def make_step(architecture: Architecture, devices: mesh.Devices) -> jax.stages.Wrapped:
    """A function like `step` below, of arrays that `devices` has placed."""
    optimizer = make_optimizer(architecture.config.optimizer)

    def step(state: State, packs: Graph, controls: Controls) -> tuple[State, Report]:
        own = len(controls.seed)
        place = jax.lax.axis_index(mesh.AXIS) * own + jnp.arange(own)
        with devices.computing(architecture.config):
            gradient, terms, bad = gradients(architecture, state.params, packs, mix(controls.seed, place))
        bad = jnp.sum(bad[:, None] & (place[:, None] == jnp.arange(own * len(devices))), axis=0, dtype=float)
        gradient, terms, bad, stop = sum_over_devices((gradient, terms, bad, controls.stop.sum()))

        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.params)
        params = optax.apply_updates(state.params, optax.tree.scale(controls.learning_rate[0], updates))
        loss, norm = jnp.stack(list(terms.values())).sum(), jnp.linalg.norm(ravel_pytree(gradient)[0])
        applied = jnp.isfinite(loss + norm)
        state = optax.tree.where(applied, State(params, optimizer_state), state)
        return state, Report(loss, terms, norm, applied, bad > 0, stop > 0)

    whole, split = PartitionSpec(), PartitionSpec(mesh.AXIS)
    # Without check_vma a gradient stays on its device until it is summed, once, above.
    return jax.jit(
        jax.shard_map(step, mesh=devices.mesh, in_specs=(whole, split, split), out_specs=whole, check_vma=False)
    )
