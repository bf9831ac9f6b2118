"""A gated recurrent unit."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxmotion.layers.basic import Linear
from jaxmotion.ops.recurrence import State, States, gru_states


class GRU(nnx.Module):
    """PyTorch's GRU of one layer. From a first state and a sequence of inputs, it gives the state after each step."""

    def __init__(self, inputs: int, width: int, rngs: nnx.Rngs):
        self.from_input = Linear(inputs, 3 * width, rngs)
        self.from_state = Linear(width, 3 * width, rngs)

    def states(
        self,
        start: State,
        inputs: Float[Array, "steps rows inputs"],
        present: Bool[Array, "steps rows"] | None = None,
    ) -> States:
        """The state after each step of `inputs`. A row keeps its state through a step at which it is not `present`."""
        present = jnp.ones(inputs.shape[:2], bool) if present is None else present
        return gru_states(start, self.from_input(inputs), self.from_state.affine, present)

    def with_constant_input(self, start: State, x: Float[Array, "rows inputs"], steps: int) -> States:
        """The state after each of `steps` steps that all have the input x, as in a decoder."""
        return gru_states(start, self.from_input(x), self.from_state.affine, jnp.ones((steps, len(x)), bool))
