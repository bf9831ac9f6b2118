"""LayerNorm, whole and in the parts that can be moved into the weights beside it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

EPSILON = 1e-5


def centre(x: Float[Array, "*rows width"]) -> Float[Array, "*rows width"]:
    """Subtracts each row's mean.

    A Linear whose kernel and bias are centred gives centred outputs, so its LayerNorm needs no mean.
    """
    return x - x.mean(axis=-1, keepdims=True)


def inverse_deviation(centred: Float[Array, "*rows width"]) -> Float[Array, "*rows 1"]:
    """What each row is multiplied by to get unit variance."""
    return jax.lax.rsqrt(jnp.mean(centred * centred, axis=-1, keepdims=True) + EPSILON)


@jax.custom_vjp
def normalise(centred: Float[Array, "*rows width"]) -> Float[Array, "*rows width"]:
    """Scales each row to unit variance. Its gradient is written out, which saves passes over the rows."""
    return centred * inverse_deviation(centred)


def _forward(centred: Array) -> tuple[Array, tuple[Array, Array]]:
    factor = inverse_deviation(centred)
    return centred * factor, (centred * factor, factor)


def _backward(saved: tuple[Array, Array], gradient: Array) -> tuple[Array]:
    unit, factor = saved
    return (factor * (gradient - unit * jnp.mean(gradient * unit, axis=-1, keepdims=True)),)


normalise.defvjp(_forward, _backward)
