"""The lanelets that TSGN's selection chooses among. A lanelet is up to ten consecutive centreline points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from data_pipeline.graphs import geometry, nearest
from data_pipeline.graphs.base import Array, Edges
from data_pipeline.graphs.kinematics import LaneVectors, Poses, lane_features

VECTORS = 9
CANDIDATE_TILE = 8
# A subset of a lanelet's vectors is a number with a bit for each. These tables give its size, and its members first.
_BITS = (np.arange(1 << VECTORS)[:, None] >> np.arange(VECTORS)) & 1
_SIZES = _BITS.sum(axis=1).astype(np.uint8)
_MEMBERS = np.argsort(-_BITS, kind="stable").astype(np.uint8)


class Candidates(NamedTuple):
    """Tiles of (receiver, lanelet) edges, for the lanelets that have a vector within the radius."""

    receivers: Int[Array, "tiles"]
    mask: Bool[Array, "tiles width"]
    features: Float[Array, "tiles width features"]  # equation 26
    categories: Int[Array, "tiles width categories"]
    first_vector: Int[Array, "tiles width"]  # the lanelet's first row in `VectorRows`
    counts: Int[Array, "tiles width"]  # how many of its vectors are within the radius
    offsets: Int[Array, "tiles width 9"]  # which ones, from the first row on


class Room(NamedTuple):
    """Empty tiles, which selection fills with the vectors that it keeps."""

    receivers: Int[Array, "tiles"]
    real: Bool[Array, "tiles"]


class VectorRows(NamedTuple):
    """All lane vectors of a scene, from which the network takes those of the lanelets that it keeps."""

    geometry: Float[Array, "vectors 6"]  # start, vector, heading
    categories: Int[Array, "vectors categories"]
    lane: Int[Array, "vectors"]


class Lanelets:
    """A scene's lane vectors in groups of up to nine, with each group's mean."""

    def __init__(self, vectors: LaneVectors, axis: complex):
        rows = np.arange(len(vectors.lane))
        self.vectors = vectors
        self.first = np.flatnonzero((rows - np.searchsorted(vectors.lane, vectors.lane)) % VECTORS == 0)
        self.sizes = np.diff(self.first, append=len(rows))
        start, vector = (np.add.reduceat(x, self.first) / self.sizes for x in (vectors.start, vectors.vector))
        self.means = vectors.take(self.first)._replace(
            start=start, vector=vector, heading=geometry.direction(vector, axis)
        )

    def rows(self) -> VectorRows:
        """The vectors as a set of the graph."""
        vectors = self.vectors
        return VectorRows(geometry.as_features(*vectors[:3]), vectors.categories, vectors.lane.astype(np.int32))

    def candidates(
        self, receivers: Poses, radius: float, extended: bool, share: float, width: int
    ) -> tuple[Candidates, Room]:
        """Each receiver's lanelets within the radius, and its empty tiles.

        A receiver has room for `share` of its vectors, to the nearest tile of `width`, and for one tile at least.
        """
        near = np.unique(np.searchsorted(self.first, self.vectors.near(receivers.position, radius), "right") - 1)
        places = np.arange(VECTORS, dtype=np.uint16)[:, None]
        exists = places < self.sizes[near]
        starts = np.where(exists, self.vectors.start[self.first[near] + places * exists], np.nan)
        inside = nearest.in_reach(receivers.position, starts.ravel(), radius)
        subsets = (inside.reshape(len(inside), *starts.shape) << places).sum(axis=1, dtype=np.uint16)
        counts = _SIZES.take(subsets)

        edges = Edges(counts > 0, CANDIDATE_TILE)
        means = self.means.take(near[edges.sender])
        tiles = edges.tiles(
            *lane_features(receivers.take(edges.receiver), means, extended), categories=means.categories
        )
        subsets = subsets[edges.receiver, edges.sender]
        first = self.first[near[edges.sender]].astype(np.int32)
        candidates = Candidates(*tiles[:4], first, _SIZES.take(subsets) * edges.mask, _MEMBERS.take(subsets, axis=0))
        total = counts.sum(axis=1, dtype=int)
        room = np.clip(np.round(share * total / width), total > 0, -(-total // width)).astype(int)
        return candidates, Room(np.repeat(np.arange(len(room), dtype=np.int32), room), np.ones(room.sum(), bool))
