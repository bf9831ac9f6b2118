"""A GRU whose input can be projected once and used at many steps."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from jaxmotion.layers.basic import Linear


class GRU(nnx.Module):
    def __init__(self, inputs: int, width: int, rngs: nnx.Rngs):
        self.from_input = Linear(inputs, 3 * width, rngs)
        self.from_state = Linear(width, 3 * width, rngs)

    def step(self, state: Float[Array, "*rows width"], projected: Float[Array, "*rows 3*width"]) -> Array:
        """`projected` is `from_input` of the input."""
        reset, keep, new = jnp.split(projected, 3, axis=-1)
        own_reset, own_keep, own_new = jnp.split(self.from_state(state), 3, axis=-1)
        new = jnp.tanh(new + jax.nn.sigmoid(reset + own_reset) * own_new)
        return new + jax.nn.sigmoid(keep + own_keep) * (state - new)

    def states(
        self,
        start: Float[Array, "rows width"],
        inputs: Float[Array, "steps rows inputs"],
        present: Bool[Array, "steps rows"] | None = None,
    ) -> Float[Array, "steps rows width"]:
        """The state after each step. A row keeps its state through a step at which it is not present."""

        def advance(state: Array, step: tuple[Array, Array | None]) -> tuple[Array, Array]:
            new = self.step(state, step[0])
            new = new if step[1] is None else jnp.where(step[1][:, None], new, state)
            return new, new

        return jax.lax.scan(advance, start, (self.from_input(inputs), present))[1]
