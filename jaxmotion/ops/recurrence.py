"""The states of a GRU, with a gradient whose loop holds only what depends on the step after it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmotion.ops import loops
from jaxmotion.ops.folding import Affine
from jaxmotion.ops.precision import matmul

State = Float[Array, "rows width"]
States = Float[Array, "steps rows width"]
Gates = Float[Array, "*rows 3*width"]  # for the reset gate, the update gate and the candidate


@jax.custom_vjp
def gru_states(start: State, from_inputs: Gates, from_state: Affine, present: Bool[Array, "steps rows"]) -> States:
    """The state after each step. A row keeps its state through a step at which it is not present.

    Args:
        from_inputs: the input's Linear at each step, [steps, rows, 3 * width]; or at all steps, [rows, 3 * width].
        from_state: the state's Linear.
    """
    constant = from_inputs.ndim == 2  # it stays out of the loop's rows, whose slices a CPU doesn't vectorise

    def advance(state: State, step: tuple[Gates, Array]) -> tuple[State, State]:
        state = _updated(state, _linear(state, from_state), from_inputs if constant else step[0], step[1])
        return state, state

    return loops.scan(advance, start, (None if constant else from_inputs, present))[1]


def _linear(state: Array, from_state: Affine) -> Gates:
    return matmul(state, from_state.weight) + from_state.bias


def _updated(state: Array, from_state: Gates, from_input: Gates, present: Array) -> Array:
    reset, keep, new = jnp.split(from_input, 3, axis=-1)
    own_reset, own_keep, own_new = jnp.split(from_state, 3, axis=-1)
    new = jnp.tanh(new + jax.nn.sigmoid(reset + own_reset) * own_new)
    return jnp.where(present[..., None], new + jax.nn.sigmoid(keep + own_keep) * (state - new), state)


def _forward(start: State, from_inputs: Gates, from_state: Affine, present: Array) -> tuple[States, Any]:
    states = gru_states(start, from_inputs, from_state, present)
    return states, (jnp.concatenate([start[None], states[:-1]]), from_inputs, from_state, present)


def _backward(kept: Any, cotangents: States) -> tuple[State, Gates, Affine, None]:
    """The loop finds each state's whole gradient. Those of the inputs and weights follow for all steps at once."""
    before, from_inputs, from_state, present = kept
    own, to_weights = jax.vjp(lambda weights: _linear(before, weights), from_state)

    def step_back(from_later: State, step: tuple[Array, ...]) -> tuple[State, State]:
        cotangent, state, own, *others = step
        whole = from_later + cotangent
        direct, through_gates = jax.vjp(lambda state, own: _updated(state, own, *others), state, own)[1](whole)
        return direct + matmul(through_gates, from_state.weight.T), whole

    steps = cotangents, before, own, jnp.broadcast_to(from_inputs, own.shape), present
    of_start, wholes = loops.scan(step_back, jnp.zeros_like(before[0]), steps, reverse=True)
    of_own, of_inputs = jax.vjp(lambda own, inputs: _updated(before, own, inputs, present), own, from_inputs)[1](wholes)
    return of_start, of_inputs, to_weights(of_own)[0], None


gru_states.defvjp(_forward, _backward)
