"""Matrix products whose gradients a CPU computes with its quick kernels.

XLA has such kernels only for a left side that lies row by row. The gradient of the right side has a transposed left
side, and takes twice as long as a transposed copy and a quick product do together.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmotion.ops import tiles


def product(a: Array | np.ndarray, b: Array | np.ndarray, precision: jax.lax.Precision | None = None) -> Array:
    """The matrix product `a @ b`. In training on a CPU, it has a gradient that uses the quick kernels."""
    if tiles.training_on_cpu() and a.ndim == b.ndim >= 2 and a.shape[:-2] == b.shape[:-2]:
        return _product(jnp.asarray(a), jnp.asarray(b))
    return jnp.matmul(a, b, precision=precision)


def transposed(x: Array) -> Array:
    """`x.mT`, for the left side of a product. It is a copy, which the compiler can't fold into the product."""
    return jax.lax.optimization_barrier(x.mT)


@jax.custom_vjp
def _product(a: Array, b: Array) -> Array:
    return a @ b


def _forward(a: Array, b: Array) -> tuple[Array, tuple[Array, Array]]:
    return a @ b, (a, b)


def _backward(operands: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    a, b = operands
    if a.shape[-1] <= cotangent.shape[-1]:  # the narrower side is copied
        return cotangent @ b.mT, transposed(a) @ cotangent
    # Without the barrier, the compiler swaps the sides to save the last transpose, and loses the quick kernel.
    return cotangent @ b.mT, jax.lax.optimization_barrier(transposed(cotangent) @ a).mT


_product.defvjp(_forward, _backward)
