"""TSGN's Hierarchical Lane Transformer: scores lanelets, and makes edges only for the vectors of the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jraph
from flax import nnx
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from data_pipeline.graphs.base import Tiles
from data_pipeline.graphs.hivt import LANE_CATEGORIES
from data_pipeline.graphs.kinematics import LaneVectors, Poses, lane_features
from data_pipeline.graphs.lanelets import Candidates, Room, VectorRows
from data_pipeline.graphs.tsgn import FEATURES
from jaxmotion.forecast import LaneUse
from jaxmotion.layers.basic import LayerNorm, Linear
from jaxmotion.layers.embedding import Embedding
from jaxmotion.ops import tiles
from jaxmotion.ops.compaction import compact
from jaxmotion.ops.dropout import Dropout
from jaxmotion.ops.folding import FoldedKey

_MOST_SHOWN = 128  # of a receiver's kept lanelets, for pictures


class Selected(NamedTuple):
    edges: Tiles
    gains: Float[Array, "tiles slots heads"] | None = None  # the lanelet's score, for equation 27
    use: LaneUse | None = None  # a row for each receiver


class LaneletSelection(nnx.Module):
    def __init__(self, config: ConfigDict, tile: int, rngs: nnx.Rngs):
        model, self.extended, self.tile = config.model, config.graph.extended, tile
        self.heads, self.threshold, self.weighted = model.heads, model.lanelet_threshold, model.weigh_by_lanelet
        self.embedding = Embedding([FEATURES[self.extended][2]], model.width, rngs, LANE_CATEGORIES)  # equation 26
        self.norm = LayerNorm(model.width)
        self.query = Linear(model.width, model.width, rngs)
        self.key = Linear(model.width, model.width, rngs)

    def scores(self, x: Float[Array, "receivers width"], lanelets: Candidates) -> Float[Array, "tiles slots heads"]:
        """The Agent-Lanelet Transformer's attention weights."""
        embed = self.embedding.fold()
        key = FoldedKey.fold(embed.output_norm, self.key.affine, self.heads)
        parts = self.query(self.norm(x))[lanelets.receivers], lanelets.features, lanelets.categories
        logits = tiles.in_chunks(
            lambda p, _: key(p[0], embed.centred(*p[1:])), parts, lanelets.mask.shape[1], Dropout()
        )
        peak, odds = tiles.exponentiate(logits, lanelets.mask)
        return (odds * tiles.shares(peak, odds.sum(axis=-1), lanelets.receivers, len(x))[..., None]).mT

    def __call__(
        self,
        x: Float[Array, "*receivers width"],
        poses: Float[Array, "*receivers 8"],
        lanelets: Candidates,
        room: Room,
        vectors: VectorRows,
    ) -> Selected:
        x, poses = x.reshape(-1, x.shape[-1]), poses.reshape(-1, poses.shape[-1])
        by_head = self.scores(x, lanelets).reshape(-1, self.heads)
        receivers = jnp.repeat(lanelets.receivers, lanelets.mask.shape[1])

        def for_each_receiver(values: Array, owners: Array = receivers) -> Array:
            return jraph.segment_sum(values.reshape(-1).astype(int), owners, len(x), indices_are_sorted=True)

        # A receiver's scores sum to 1, so their mean is 1 over their number.
        score, in_reach = jax.lax.stop_gradient(by_head).mean(axis=1), lanelets.counts.reshape(-1).astype(int)
        wanted = in_reach * (score * for_each_receiver(lanelets.mask)[receivers] > self.threshold)
        slots = for_each_receiver(room.real, room.receivers) * self.tile
        kept = compact(score, wanted, receivers, slots, len(room.real) * self.tile)

        group, member, mask = (field.reshape(-1, self.tile) for field in kept[:3])
        first_vector = lanelets.first_vector.reshape(-1)
        rows = (first_vector[group] + lanelets.offsets.reshape(len(score), -1)[group, member]) * mask
        start, vector, heading = _complex(vectors.geometry[rows])
        senders = LaneVectors(start, vector, heading, vectors.categories[rows], vectors.lane[rows])
        features = lane_features(Poses(*_complex(poses[room.receivers, None])), senders, self.extended)
        edges = Tiles(room.receivers, mask, _real(features), senders.categories)

        used = for_each_receiver(wanted * (kept.rank >= 0))
        place = receivers, jnp.where(kept.rank >= 0, kept.rank, _MOST_SHOWN)
        shown = jnp.full((len(x), _MOST_SHOWN), -1).at[place].set(vectors.lane[first_vector], mode="drop")
        use = LaneUse(for_each_receiver(in_reach), used, for_each_receiver(wanted) - used, shown)
        return Selected(edges, by_head[group] if self.weighted else None, use)


def _complex(features: Float[Array, "*rows columns"]) -> list[Array]:
    return [jax.lax.complex(features[..., k], features[..., k + 1]) for k in range(0, features.shape[-1], 2)]


def _real(columns: list[Array]) -> Float[Array, "*rows features"]:
    return jnp.stack([part for c in columns for part in ((c.real, c.imag) if jnp.iscomplexobj(c) else (c,))], axis=-1)
