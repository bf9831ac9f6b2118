"""From a few geometric features to a state."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from jaxmotion.layers.basic import MLP, LayerNorm, Linear, learned_rows
from jaxmotion.ops import norm
from jaxmotion.ops.folding import Affine, FoldedEmbedding, FoldedUpdate, InputLayers

Units = tuple[float, ...]  # the usual size of each feature; none if the features are taken as they are


def in_units(linear: Affine, units: Sequence[float]) -> Affine:
    """Gives a Linear that equals dividing each input by its unit, and then applying `linear`."""
    return linear._replace(weight=linear.weight / np.array(units, np.float32)[:, None]) if len(units) else linear


class Embedding(nnx.Module):
    """Embeds the geometric features and the categories of each edge or step as a state of `width` features.

    `groups` has the number of features in each group, and `categories` the number of values of each category. Each
    group goes through its own MLP. Their sum, with a learned row for each category, goes through LayerNorm, ReLU,
    Linear and LayerNorm.

    With `units`, the features are divided by them, and the first layers start with random biases, as in `Hidden`.
    """

    def __init__(
        self, groups: Sequence[int], width: int, rngs: nnx.Rngs, categories: Sequence[int] = (), units: Units = ()
    ):
        self.units = tuple(units[sum(groups[:index]) :][:count] for index, count in enumerate(groups))
        self.groups = nnx.List([MLP(features, width, width, rngs, biased=bool(units)) for features in groups])
        self.tables = nnx.List([learned_rows(values, width, rngs) for values in categories])
        self.norm = LayerNorm(width)
        self.output = Linear(width, width, rngs)
        self.output_norm = LayerNorm(width)

    def fold(self) -> FoldedEmbedding:
        """The same function with its weights prepared, to be called on many chunks of edges."""
        first = [group.hidden[0] for group in self.groups]
        linears = [in_units(layer.linear.affine, units) for layer, units in zip(first, self.units, strict=True)]
        kernels, biases = zip(*(group.output.affine for group in self.groups), strict=True)
        return FoldedEmbedding(
            InputLayers.fold(linears, [layer.norm.affine for layer in first]),
            Affine(jnp.concatenate(kernels), jnp.stack(biases).sum(axis=0)).centred(),
            [norm.centre(table[...]) for table in self.tables],
            self.norm.affine,
            self.output.affine.centred(),
            self.output_norm.affine,
        )

    def __call__(
        self,
        features: Float[Array, "*rows features"],
        categories: Int[Array, "*rows categories"] | None = None,
    ) -> Float[Array, "*rows width"]:
        return self.fold()(features, categories)


class EdgeUpdate(nnx.Module):
    """Updates an embedded edge with its receiver's state, by an MLP of both: TSGN's equations 18 and 19.

    `LocalAttention` applies it through `fold`.
    """

    def __init__(self, width: int, rngs: nnx.Rngs):
        self.mlp = MLP(2 * width, width, width, rngs)
        self.output_norm = LayerNorm(width)

    def fold(self, states: Float[Array, "nodes width"], edge_norm: Affine) -> tuple[FoldedUpdate, Array]:
        """Gives the MLP with prepared weights, and each receiver's part of its first Linear, which its edges share."""
        first = self.mlp.hidden[0]
        kernel, bias = first.linear.affine.centred()
        from_state, from_edge = jnp.split(kernel, 2)
        folded = FoldedUpdate(
            Affine(from_edge, bias).after_scaling(edge_norm),
            first.norm.affine,
            self.mlp.output.affine.centred(),
            self.output_norm.affine,
        )
        return folded, states @ from_state
