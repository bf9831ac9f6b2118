"""What a model says about one scene."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from data_pipeline.graphs.base import Array
from data_pipeline.scene import Category, Scene

AGENT_CHOICES = {"focal": Category.FOCAL, "scored": Category.SCORED, "all": Category.FRAGMENT}


class LaneUse(NamedTuple):
    """From a model that selects lanes. Counts are of an agent's (step, lane vector) edges."""

    in_reach: Int[Array, "agents"]
    used: Int[Array, "agents"]
    overflow: Int[Array, "agents"]  # selected, but beyond the budget
    kept: Int[Array, "agents most"]  # rows of the scene's lanes that were kept now, best first, then -1


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """A row for each agent, with the modes in the network's order."""

    scene_id: str
    track_ids: tuple[str, ...]
    trajectories: Float[np.ndarray, "agents modes steps 2"]  # metres, map frame
    probabilities: Float[np.ndarray, "agents modes"]
    scales: Float[np.ndarray, "agents modes steps 2"] | None = None  # Laplace, along and across the heading
    lane_use: LaneUse | None = None

    def select(self, scene: Scene, agents: str) -> "Forecast":
        """Keeps the `focal` agent, the `scored` ones (the focal among them), or `all`."""
        category = dict(zip(scene.tracks.ids, scene.tracks.category, strict=True))
        rows = [row for row, track in enumerate(self.track_ids) if category[track] >= AGENT_CHOICES[agents]]
        return Forecast(
            self.scene_id,
            tuple(self.track_ids[row] for row in rows),
            self.trajectories[rows],
            self.probabilities[rows],
            None if self.scales is None else self.scales[rows],
            None if self.lane_use is None else LaneUse(*(field[rows] for field in self.lane_use)),
        )
