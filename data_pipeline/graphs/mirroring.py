"""A finished graph's features, as they would be in the mirror image of its scene."""

import numpy as np
from jaxtyping import Float

from data_pipeline.graphs.base import Graph, Targets
from data_pipeline.scene import Turn

_MIRRORED_TURN = np.array([Turn.NONE, Turn.RIGHT, Turn.LEFT], np.uint8)
_SIGNS = {"v": (1, -1), "s": (1,)}


def mirrored(features: Float[np.ndarray, "*rows features"], layout: str = "v") -> np.ndarray:
    """The features, with each vector's y negated.

    `layout` has a `v` for each vector and an `s` for each scalar. It is repeated or cut to fit the features.
    """
    signs = np.array([sign for kind in layout for sign in _SIGNS[kind]], np.float32)
    return features * np.resize(signs, features.shape[-1])


def mirrored_edges(edges: Graph, layout: str = "v") -> Graph:
    """A set of a graph, with its `features` mirrored."""
    return edges._replace(features=mirrored(edges.features, layout))


def mirrored_turns(lanes: Graph) -> Graph:
    """A set whose `categories` are those of lanes, with left and right turns swapped."""
    categories = np.array(lanes.categories)
    categories[..., 1] = _MIRRORED_TURN[categories[..., 1]]
    return lanes._replace(categories=categories)


def mirrored_targets(targets: Targets) -> Targets:
    """The true futures, with y negated."""
    return targets._replace(future=mirrored(targets.future))
