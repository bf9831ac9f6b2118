"""Attention of a few queries over a few tokens, for many rows at once. A token is both key and value."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

SINK = 0.1
"""The prior of an empty token of logit 0. It shares the softmax, so that a query can attend to nothing."""
_UNROLLED = 8  # a product over at most this many terms is quicker as elementwise operations

Weights = Float[Array, "*rows queries tokens"]


@jax.custom_vjp
def attend(
    queries: Float[Array, "*rows queries depth"],
    tokens: Float[Array, "*rows tokens depth"],
    priors: Float[Array, "*rows #queries tokens"],
    extra_values: tuple[Weights, ...],
) -> Float[Array, "*rows queries depth+extra"]:
    """Each query's weighted sum of the tokens, and then of each extra value.

    The softmax's terms are multiplied by `priors`. Those and the extra values get no gradient.
    """
    return _forward(queries, tokens, priors, extra_values)[0]


def _forward(queries: Array, tokens: Array, priors: Array, extra_values: tuple[Array, ...]) -> tuple[Array, Any]:
    logits = jnp.where(priors > 0, queries @ tokens.mT * tokens.shape[-1] ** -0.5, -1e30)
    peak = logits.max(axis=-1, keepdims=True, initial=0)
    weights = jnp.exp(logits - peak) * priors
    weights *= 1 / (weights.sum(axis=-1, keepdims=True) + SINK * jnp.exp(-peak))
    extras = [(weights * values).sum(axis=-1, keepdims=True) for values in extra_values]
    message = jnp.concatenate([weights @ tokens, *extras], axis=-1)
    return message, (queries, tokens, weights, extra_values)


def _backward(saved: Any, gradient: Array) -> tuple[Array, Array, None, None]:
    """Written out, since the compiler's products with a transposed left side are slow for matrices this small."""
    queries, tokens, weights, extra_values = saved
    depth = tokens.shape[-1]
    of_message = gradient[..., :depth]
    of_weights = of_message @ tokens.mT
    for place, values in enumerate(extra_values, depth):
        of_weights += gradient[..., place, None] * values
    of_logits = weights * (of_weights - (weights * of_weights).sum(axis=-1, keepdims=True)) * depth**-0.5
    of_tokens = _transposed_product(of_logits, queries) + _transposed_product(weights, of_message)
    return of_logits @ tokens, of_tokens, None, None


def _transposed_product(
    left: Weights, right: Float[Array, "*rows queries depth"]
) -> Float[Array, "*rows tokens depth"]:
    if left.shape[-2] > _UNROLLED:
        return jax.lax.optimization_barrier(left.mT) @ right
    terms = [left[..., query, :, None] * right[..., query, None, :] for query in range(left.shape[-2])]
    return sum(terms[1:], terms[0])


attend.defvjp(_forward, _backward)
