"""VectorNet's encoder: from polylines of vectors to one node each, which then attend to each other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from data_pipeline.graphs.ftgn import INDEX_COLUMN, FTGNGraph, Vectors, feature_counts
from jaxmotion.layers.basic import Hidden, Linear
from jaxmotion.ops import segments
from jaxmotion.ops.blocks import attend_in_blocks
from jaxmotion.ops.dropout import Dropout
from jaxmotion.ops.sequences import attend

States = Float[Array, "nodes width"]


class Nodes(NamedTuple):
    """Which scene each node of a pack belongs to. Its tracks come first, then its lanes."""

    scene: Int[Array, "nodes"]
    valid: Bool[Array, "nodes"]
    is_lane: Bool[Array, "nodes"]
    scenes: int

    @classmethod
    def of(cls, graph: FTGNGraph) -> "Nodes":
        """The nodes of a pack."""
        scene = jnp.concatenate([graph.tracks.scene, graph.lanes.scene])
        valid = jnp.concatenate([graph.tracks.mask[:, 0], graph.lanes.mask[:, 0]])
        return cls(scene, valid, jnp.arange(len(scene)) >= len(graph.tracks.scene), len(graph.focal.track))

    @property
    def lanes(self) -> "Nodes":
        """The same nodes, with the tracks masked out."""
        return self._replace(valid=self.valid & self.is_lane)

    def visible(self, scene: Int[Array, "queries"]) -> Bool[Array, "queries nodes"]:
        """Which nodes a query of each of these scenes may attend to."""
        return (scene[:, None] == self.scene) & self.valid

    def by_scene(self) -> tuple[Int[Array, "nodes"], Int[Array, "scenes"]]:
        """The order that joins each scene's nodes and puts padding last, and how many each scene has."""
        order = jnp.argsort(jnp.where(self.valid, self.scene, self.scenes))
        return order, self.visible(jnp.arange(self.scenes)).sum(axis=1)

    def maximum(self, x: States) -> Float[Array, "scenes width"]:
        """Each scene's maximum over its nodes, feature by feature."""
        return segments.maximum(x, self.scene, self.valid, self.scenes)


class Attention(nnx.Module):
    """Multi-head attention from queries and the nodes' states to messages, without output projection or residual.

    With a `self_gain`, keys start equal to queries and both that much larger, so that a node first attends to itself
    and to similar nodes. Otherwise every message starts as the mean of all nodes, and learning is slow.
    """

    def __init__(self, width: int, heads: int, rngs: nnx.Rngs, self_gain: float = 0.0):
        self.heads = heads
        self.query = Linear(width, width, rngs, self_gain or 1.0)
        self.key = Linear(width, width, rngs)
        self.value = Linear(width, width, rngs)
        if self_gain:
            self.key.kernel[...] = self.query.kernel[...]

    def __call__(
        self, queries: Float[Array, "queries width"], x: States, visible: Bool[Array, "queries nodes"]
    ) -> Array:
        """Each query's message from the nodes that are `visible` to it, or zeros if there are none."""
        q = self.query(queries)[None]
        k = self.key(x)[None]
        v = self.value(x)[None]
        return attend(q, k, v, self.heads, visible, Dropout())[0] * visible.any(axis=1, keepdims=True)

    def within_scenes(self, queries: Float[Array, "scenes *each width"], x: States, nodes: Nodes) -> Array:
        """The attention of each scene's queries over that scene's nodes."""
        flat = queries.reshape(-1, queries.shape[-1])
        scene = jnp.arange(len(flat)) // (len(flat) // nodes.scenes)
        return self(flat, x, nodes.visible(scene)).reshape(queries.shape)

    def in_blocks(self, x: States, sizes: Int[Array, "scenes"]) -> States:
        """Self-attention among the nodes of each scene, which must be in the order of `Nodes.by_scene`."""
        return attend_in_blocks(self.query(x), self.key(x), self.value(x), sizes, self.heads)

    def along(self, x: States, senders: Array, receivers: Array, mask: Bool[Array, "edges"]) -> States:
        """The attention of each node over the senders of its edges."""
        return segments.attend_along(self.query(x), self.key(x), self.value(x), self.heads, senders, receivers, mask)


class Backbone(nnx.Module):
    """VectorNet's encoder: from a graph's polylines to a state for each, after one layer of global attention."""

    def __init__(self, config: ConfigDict, rngs: nnx.Rngs):
        model = config.model
        width = config.model.width
        self.columns = feature_counts(config.graph.types)
        self.unit = model.input_unit
        self.scaled_inputs = model.scaled_inputs
        self.length = width**0.5 if model.self_gain else 1.0  # of a node; the Linears that follow can undo it
        inputs = [sum(self.columns)] + [width] * (model.polyline_layers - 1)
        self.layers = nnx.List([Hidden(size, width // 2, rngs) for size in inputs])
        self.global_graph = Attention(width, model.heads, rngs, model.self_gain)

    def encode(self, lines: Vectors, padding: tuple[int, int]) -> Float[Array, "polylines width"]:
        """The polyline subgraph: a state for each polyline. `padding` places its columns among all inputs."""
        points = jnp.asarray(lines.points) / self.unit
        features = jnp.asarray(lines.features)
        if self.scaled_inputs:
            # A vector's points nearly agree, and it is their difference that tells speed and direction.
            points = points.at[:, :, 1:].set(lines.points[:, :, 1:] - lines.points[:, :, :1])
            features = features.at[..., INDEX_COLUMN].divide(lines.mask.shape[1])
        x = jnp.concatenate([points.reshape(*lines.mask.shape, 2 * points.shape[2]), features], axis=-1)
        x = jnp.pad(x, ((0, 0), (0, 0), padding))
        mask = lines.mask[..., None]
        for layer in self.layers:
            x = layer(x) * mask
            x = jnp.concatenate([x, segments.maximum_of_others(x)], axis=-1)
        return (x * mask).max(axis=1)

    def __call__(self, graph: FTGNGraph, nodes: Nodes) -> States:
        of_tracks, of_lanes = self.columns  # one encoder reads both, from different columns
        x = jnp.concatenate([self.encode(graph.tracks, (0, of_lanes)), self.encode(graph.lanes, (of_tracks, 0))])
        x *= self.length * jax.lax.rsqrt(jnp.maximum((x * x).sum(axis=-1, keepdims=True), 1e-12))
        return self.global_graph(x, x, nodes.visible(nodes.scene))
