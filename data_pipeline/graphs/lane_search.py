"""The lane graph of HeteroGCN, and the search along it for the lanes that an agent could reach."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from data_pipeline.graphs import geometry
from data_pipeline.scene import Lanes, Link

_TIE = 1e-6  # values this close count as equal, so that rounding and the order of lanes decide nothing


class LaneGraph(NamedTuple):
    """A directed graph of the road: a node is a piece of a centreline, and edges follow the direction of travel."""

    middle: Complex[np.ndarray, "nodes"]
    vector: Complex[np.ndarray, "nodes"]
    lane: Int[np.ndarray, "nodes"]
    in_intersection: Bool[np.ndarray, "nodes"]
    earlier: Int[np.ndarray, "edges"]  # ascending; an edge leads from this node to the next along the road
    later: Int[np.ndarray, "edges"]

    @classmethod
    def of(cls, lanes: Lanes, spacing: float) -> "LaneGraph":
        """The graph of these lanes, each cut into equal pieces of about `spacing` metres."""
        pieces = np.maximum(np.round(lanes.centrelines.metres / spacing + _TIE), 1).astype(int)
        start, vector, lane = geometry.line_vectors(lanes.centrelines.resampled(pieces + 1))
        inner = np.flatnonzero(lane[:-1] == lane[1:])
        last = np.cumsum(pieces) - 1
        source, successor, _ = lanes.links[lanes.links[:, 2] == Link.SUCCESSOR].T
        earlier = np.append(inner, last[source])
        later = np.append(inner + 1, (last - pieces + 1)[successor])
        edges = np.divmod(np.unique(earlier * len(lane) + later), max(len(lane), 1))
        return cls(start + vector / 2, vector, lane, lanes.attributes[lane, 0] > 0, *edges)

    def nearest(
        self, positions: Complex[np.ndarray, "agents"], headings: Complex[np.ndarray, "agents"], k: int, radius: float
    ) -> tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"]]:
        """(agent, node) for the k nearest nodes within the radius, and any that tie with the last.

        A node that points against the agent's heading is left out, unless the nearest node is in an
        intersection. Nothing points against a heading of zero.
        """
        if not len(self.middle):
            return np.zeros(0, int), np.zeros(0, int)
        squares = (self.middle.real - positions.real[:, None]) ** 2 + (self.middle.imag - positions.imag[:, None]) ** 2
        closest = np.partition(squares, k := min(k, len(self.middle)) - 1, axis=1)[:, : k + 1]
        agent, node = np.nonzero(squares <= np.minimum(closest[:, -1:] + _TIE, radius**2))
        is_first = squares[agent, node] <= closest.min(axis=1)[agent] + _TIE
        may_turn = np.bincount(agent, is_first & self.in_intersection[node], len(positions)) > 0
        kept = may_turn[agent] | ((self.vector[node] * headings[agent].conj()).real > -_TIE)
        return agent[kept], node[kept]

    def reached(
        self, agent: Int[np.ndarray, "pairs"], node: Int[np.ndarray, "pairs"], depths: Int[np.ndarray, "agents"]
    ) -> Bool[np.ndarray, "agents nodes"]:
        """Which nodes each agent reaches from its starting (agent, node) pairs, within its depth in edges.

        All agents advance together, an edge at a time. That finds the same nodes as the paper's depth-first search.
        """
        count = len(self.middle)
        first_edge = np.searchsorted(self.earlier, np.arange(count + 1))
        degrees = np.diff(first_edge)
        seen = np.zeros(len(depths) * count, bool)
        depth = 0
        while len(agent):
            seen[agent * count + node] = True
            ways = degrees[node] * (depths[agent] > depth)
            edge = np.repeat(first_edge[node] - (np.cumsum(ways) - ways), ways) + np.arange(ways.sum())
            found = np.repeat(agent, ways) * count + self.later[edge]
            (agent, node) = np.divmod(np.unique(found[~seen[found]]), count)
            depth = depth + 1
        return seen.reshape(len(depths), count)
