"""Attention within short sequences."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmotion.ops.dropout import Dropout


def attend(
    query: Float[Array, "rows queries width"],
    key: Float[Array, "rows keys width"],
    value: Float[Array, "rows keys width"],
    heads: int,
    visible: Bool[Array | np.ndarray, "queries keys"],
    dropout: Dropout,
) -> Float[Array, "rows queries width"]:
    """Scaled dot-product attention. The layouts are spelt out, because einsum's are twice as slow on a CPU."""
    q, k, v = (x.reshape(*x.shape[:2], heads, -1) for x in (query, key, value))
    logits = (q.transpose(0, 2, 1, 3) * q.shape[-1] ** -0.5) @ k.transpose(0, 2, 3, 1)
    logits += jnp.where(visible, 0, -1e30)
    weights = jnp.exp(logits - jax.lax.stop_gradient(logits).max(axis=-1, keepdims=True))
    mixed = dropout(weights) @ v.transpose(0, 2, 1, 3) / weights.sum(axis=-1, keepdims=True)
    return mixed.transpose(0, 2, 1, 3).reshape(query.shape)
