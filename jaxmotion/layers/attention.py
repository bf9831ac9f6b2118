"""HiVT's gated graph attention (its section 3.3), over local edges and over all pairs of agents."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from data_pipeline.graphs.base import Tiles
from jaxmotion.layers.basic import FeedForward, LayerNorm, Linear
from jaxmotion.layers.embedding import EdgeUpdate, Embedding
from jaxmotion.ops import tiles
from jaxmotion.ops.dropout import Dropout
from jaxmotion.ops.folding import FoldedAttention

States = Float[Array, "nodes width"]


class Gate(nnx.Module):
    """HiVT's gated update: from a node's state and its message to a mix of the two, chosen feature by feature."""

    def __init__(self, width: int, rngs: nnx.Rngs):
        self.from_message = Linear(width, width, rngs)
        self.from_state = Linear(width, width, rngs)
        self.own = Linear(width, width, rngs)

    def __call__(self, state: States, message: States) -> States:
        gate = jax.nn.sigmoid(self.from_message(message) + self.from_state(state))
        return message + gate * (self.own(state) - message)


class GraphAttention(nnx.Module):
    """The weights and the node update of a Transformer layer over a graph's edges. A subclass gathers the messages."""

    def __init__(self, width: int, heads: int, gated: bool, rngs: nnx.Rngs):
        self.heads = heads
        self.norm = LayerNorm(width)
        self.query = Linear(width, width, rngs)
        self.key = Linear(width, width, rngs)
        self.value = Linear(width, width, rngs)
        self.gate = Gate(width, rngs) if gated else None
        self.output = Linear(width, width, rngs)
        self.feed_forward = FeedForward(width, rngs)

    def update(self, x: States, normed: States, message: States, dropout: Dropout) -> States:
        """The nodes' new states, from their states, those after the LayerNorm, and their messages."""
        if self.gate is not None:
            message = self.gate(normed, message)
        return self.feed_forward(x + dropout(self.output(message)), dropout)


class LocalAttention(GraphAttention):
    """Updates each node's state from its edges. Keys and values come from the embedded edges alone.

    It takes the states, the edges in tiles and the `Embedding` of their features. TSGN also gives an `edge_update`,
    and `gains` that multiply the attention weights. Its selected edges have no features yet: `with_features` gives
    them to a chunk of tiles, so a chunk that is skipped costs nothing.
    """

    def __call__(
        self,
        x: Float[Array, "*nodes width"],
        edges: Tiles,
        embedding: Embedding,
        dropout: Dropout,
        edge_update: EdgeUpdate | None = None,
        gains: Float[Array, "tiles slots heads"] | None = None,
        with_features: Callable[[Tiles], Tiles] | None = None,
    ) -> Float[Array, "*nodes width"]:
        shape = x.shape
        x = x.reshape(-1, x.shape[-1])
        normed = self.norm(x)
        embed = embedding.fold()
        update, from_state = edge_update.fold(x, embed.output_norm) if edge_update else (None, None)
        attend = FoldedAttention.fold((update or embed).output_norm, self.key.affine, self.value.affine, self.heads)

        def chunk(part: tuple[Tiles, Array | None, Array, Array], dropout: Dropout) -> tiles.Partial:
            edges, gains, query, from_state = part

            def attended() -> tiles.Partial:
                whole = with_features(edges) if with_features else edges
                centred = embed.centred(whole.features, whole.categories)
                centred = update.centred(centred, from_state) if update else centred
                return attend(query, centred, edges.mask, dropout, gains)

            return tiles.unless_empty(edges.mask, attended)

        of_receivers = jax.tree.map(lambda rows: rows[edges.receivers], (self.query(normed), from_state))
        partial = tiles.in_chunks(chunk, (edges, gains, *of_receivers), edges.mask.shape[1], dropout)
        return self.update(x, normed, tiles.combine(partial, edges.receivers, len(x)), dropout).reshape(shape)


class GlobalAttention(GraphAttention):
    """Updates each agent's state from all other agents.

    It takes the states, the pairs in tiles and their embeddings. A key or a value is a Linear of the pair's embedding
    plus a Linear of the sender's state.
    """

    def __init__(self, width: int, heads: int, gated: bool, rngs: nnx.Rngs):
        super().__init__(width, heads, gated, rngs)
        self.sender_key = Linear(width, width, rngs)
        self.sender_value = Linear(width, width, rngs)

    def __call__(
        self, x: States, pairs: Tiles, embedded: Float[Array, "tiles slots width"], dropout: Dropout
    ) -> States:
        normed = self.norm(x)
        by_head = (*pairs.mask.shape, self.heads, -1)
        key = (self.key(embedded) + self.sender_key(normed)[pairs.senders]).reshape(by_head)
        value = (self.value(embedded) + self.sender_value(normed)[pairs.senders]).reshape(by_head)
        query = self.query(normed).reshape(len(x), self.heads, -1)[pairs.receivers]
        logits = jnp.einsum("thd,tshd->ths", query, key) * key.shape[-1] ** -0.5
        peak, weights = tiles.exponentiate(logits, pairs.mask)
        partial = tiles.Partial(peak, weights.sum(axis=-1), jnp.einsum("ths,tshd->thd", dropout(weights), value))
        return self.update(x, normed, tiles.combine(partial, pairs.receivers, len(x)), dropout)
