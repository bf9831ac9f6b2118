"""The baseline that any model must beat. It has no weights, and runs on the host."""

import numpy as np

from data_pipeline.scene import Scene
from jaxmotion.forecast import Forecast

WINDOW = 5


def constant_velocity(scene: Scene) -> Forecast:
    """One mode: each agent keeps its mean velocity over the last five steps, or as many of them as it has."""
    tracks = scene.agents()
    recent = scene.past[tracks, -WINDOW - 1 :]
    first = np.argmax(~np.isnan(recent[..., 0]), axis=1)
    steps = np.maximum(recent.shape[1] - 1 - first, 1)
    velocity = (recent[:, -1] - recent[np.arange(len(tracks)), first]) / steps[:, None]
    ahead = np.arange(1, scene.spec.future_steps + 1)[:, None]
    trajectories = recent[:, None, -1] + velocity[:, None] * ahead
    ids = tuple(scene.tracks.ids[track] for track in tracks)
    return Forecast(scene.id, ids, trajectories[:, None], np.ones((len(tracks), 1)))
