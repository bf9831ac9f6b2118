"""HiVT's interaction modules, by the paper's names. TSGN is built from them too."""

from collections.abc import Sequence

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from data_pipeline.graphs.base import Tiles
from jaxmotion.layers.attention import GlobalAttention, LocalAttention, States
from jaxmotion.layers.basic import LayerNorm, Linear, learned_rows
from jaxmotion.layers.embedding import Embedding, Units
from jaxmotion.ops.dropout import Dropout


class MotionEncoder(nnx.Module):
    """Embeds each agent's motion features at each step as a state.

    Where a track starts, its displacement is unknown, and a learned token replaces the state.
    """

    def __init__(
        self, features: int, steps: int, width: int, rngs: nnx.Rngs, categories: Sequence[int] = (), units: Units = ()
    ):
        self.embedding = Embedding([features], width, rngs, categories, units)
        self.start_tokens = learned_rows(steps, width, rngs)

    def __call__(
        self,
        motion: Float[Array, "agents steps features"],
        present: Bool[Array, "agents steps"],
        categories: Int[Array, "agents categories"] | None = None,
    ) -> Float[Array, "agents steps width"]:
        start = present & ~jnp.pad(present[:, :-1], ((0, 0), (1, 0)))
        each_step = None if categories is None else jnp.repeat(categories[:, None], present.shape[1], axis=1)
        return jnp.where(start[..., None], self.start_tokens[...], self.embedding(motion, each_step))


class Interaction(nnx.Module):
    """HiVT's agent-agent or agent-lane layer: from the receivers' states and their edges in `Tiles` to new states.

    It embeds the edges' features, in `groups` as for `Embedding`, and attends to them. `config` is `config.model`, with
    `width`, `heads` and `gated`.
    """

    def __init__(
        self,
        groups: Sequence[int],
        config: ConfigDict,
        rngs: nnx.Rngs,
        categories: Sequence[int] = (),
        units: Units = (),
    ):
        self.embedding = Embedding(groups, config.width, rngs, categories, units)
        self.attention = LocalAttention(config.width, config.heads, config.gated, rngs)

    def __call__(self, x: Float[Array, "*nodes width"], edges: Tiles, dropout: Dropout) -> Array:
        return self.attention(x, edges, self.embedding, dropout)


class GlobalInteractor(nnx.Module):
    """HiVT's global module: from the agents' local states and their pairs to a state for each agent and mode."""

    def __init__(self, groups: Sequence[int], config: ConfigDict, rngs: nnx.Rngs, units: Units = ()):
        width = config.width
        layers = config.global_layers
        self.embedding = Embedding(groups, width, rngs, units=units) if layers else None
        self.layers = nnx.List([GlobalAttention(width, config.heads, config.gated, rngs) for _ in range(layers)])
        self.norm = LayerNorm(width)
        self.to_modes = Linear(width, config.modes * width, rngs)

    def __call__(self, x: States, pairs: Tiles, dropout: Dropout) -> Float[Array, "agents modes width"]:
        if self.embedding is not None:
            embedded = self.embedding(pairs.features)
            for layer in self.layers:
                x = layer(x, pairs, embedded, dropout)
        return self.to_modes(self.norm(x)).reshape(len(x), -1, x.shape[-1])
