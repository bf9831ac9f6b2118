"""The precision of matrix multiplications. Their sums, and all other arithmetic, are float32."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmotion.ops import products

_OPERANDS = contextvars.ContextVar("operands", default="float32")
_JAX_NAMES = {"float32": "highest", "tensorfloat32": "tensorfloat32", "bfloat16": "BF16_BF16_F32"}


@contextlib.contextmanager
def matmul_precision(precision: str) -> Iterator[None]:
    """A context that sets how the operands of matmuls are rounded: `float32`, `tensorfloat32` or `bfloat16`.

    On an accelerator it reaches every matmul that is traced inside, and on a CPU only `matmul`. `tensorfloat32` is for
    a GPU's tensor cores. A TPU takes three passes of bfloat16 for it, and a CPU uses float32.
    """
    token = _OPERANDS.set("bfloat16" if precision == "bfloat16" else "float32")
    try:
        with jax.default_matmul_precision(_JAX_NAMES[precision]):
            yield
    finally:
        _OPERANDS.reset(token)


def matmul(a: Array, b: Array) -> Array:
    """A Linear's matmul, with its operands rounded as `matmul_precision` says."""
    if _OPERANDS.get() == "float32":
        return products.product(a.astype(jnp.float32), b.astype(jnp.float32))
    return jnp.matmul(a.astype(_OPERANDS.get()), b.astype(_OPERANDS.get()), preferred_element_type=jnp.float32)


def exact_matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` in full float32, for geometry: bfloat16 would round a distance of 50 m by 12 cm."""
    return products.product(a, b, jax.lax.Precision.HIGHEST)
