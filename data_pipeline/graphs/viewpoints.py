"""More cases from one scene, for a model that forecasts only the focal agent."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from data_pipeline.graphs.base import Graph, Reference
from data_pipeline.graphs.training_choices import moving
from data_pipeline.scene import Category, Scene


def seen_from(scene: Scene, track: int) -> Scene:
    """The scene with this track as its focal agent."""
    category = np.minimum(scene.tracks.category, Category.SCORED)
    category[track] = Category.FOCAL
    return dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, category=category))


def others(scene: Scene) -> Int[np.ndarray, "agents"]:
    """The other agents that move and whose last position is known. Those with the most rows come first."""
    tracks = scene.agents()
    tracks = tracks[moving(scene, tracks) & scene.tracks.present[tracks, -1] & (tracks != scene.focal)]
    return tracks[np.argsort(-scene.tracks.present[tracks].sum(axis=1), kind="stable")]


def joined(graphs: Sequence[Graph], references: Mapping[tuple[str, str], Reference]) -> Graph:
    """One graph that holds these side by side, as scenes lie in a pack."""

    def join(name: str, field: str) -> np.ndarray | None:
        parts = [getattr(getattr(graph, name), field) for graph in graphs]
        if reference := references.get((name, field)):
            sizes = [len(getattr(graph, reference.into)[0]) * reference.stride for graph in graphs]
            parts = [part + sum(sizes[:index]) for index, part in enumerate(parts)]
        return None if parts[0] is None else np.concatenate(parts)

    sets = graphs[0]._asdict().items()
    return graphs[0]._make(rows._make(join(name, field) for field in rows._fields) for name, rows in sets)
