"""More cases from one scene, by taking another of its steps as the present."""

import dataclasses

import numpy as np

from data_pipeline.scene import Scene


def shifted(scene: Scene, steps: int) -> Scene:
    """The scene with its present this many steps later, or earlier if negative. Steps outside it are unknown."""
    source = np.arange(len(scene.timestamps)) + steps
    inside = (source >= 0) & (source < len(source))

    def over_time(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        moved = np.full_like(values, np.nan)
        moved[:, inside] = values[:, source[inside]]
        return moved

    changes: dict = {
        name: over_time(getattr(scene.tracks, name)) for name in ("position", "heading", "velocity", "size")
    }
    lanes = scene.lanes
    if lanes.lights is not None:  # a scene has no future lights, so they stay as last seen
        lanes = dataclasses.replace(lanes, lights=lanes.lights[:, source[: scene.now + 1].clip(0, scene.now)])
    timestamps = np.where(inside, scene.timestamps.take(source, mode="clip"), np.nan)
    return dataclasses.replace(
        scene, tracks=dataclasses.replace(scene.tracks, **changes), lanes=lanes, timestamps=timestamps
    )
