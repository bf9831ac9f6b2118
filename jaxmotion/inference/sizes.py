"""The length and width of agents' boxes."""

import numpy as np
from jaxtyping import Float

from data_pipeline.scene import AgentType, Scene

_CAR = (4.5, 1.8)
_USUAL_SIZES = {AgentType.PEDESTRIAN: (0.8, 0.8), AgentType.CYCLIST: (1.8, 0.8)}
_USUAL = np.array([_USUAL_SIZES.get(kind, _CAR) for kind in AgentType])


def recorded_sizes(scene: Scene) -> Float[np.ndarray, "tracks steps 2"]:
    """The usual size of its type stands in for an agent without one. NaN where a track has no row."""
    usual = np.where(scene.tracks.present[..., None], _USUAL[scene.tracks.type, None], np.nan)
    return usual if scene.tracks.size is None else np.where(np.isnan(scene.tracks.size), usual, scene.tracks.size)


def latest_sizes(scene: Scene) -> Float[np.ndarray, "tracks 2"]:
    """The last that was observed of each track, or else the usual size of its type."""
    usual = _USUAL[scene.tracks.type]
    if scene.tracks.size is None:
        return usual
    newest_first = scene.tracks.size[:, scene.now :: -1]
    latest = np.take_along_axis(newest_first, (newest_first > 0).argmax(axis=1)[:, None], axis=1)[:, 0]
    return np.where(latest > 0, latest, usual)
