"""What a model says about one scene."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
    proposals: Float[np.ndarray, "agents modes 2"] | None = None  # each mode's goal before it was refined

    def select(self, scene: Scene, agents: str) -> "Forecast":
        """Keeps the `focal` agent, the `scored` ones (the focal among them), or `all`."""
        wanted = {scene.tracks.ids[track] for track in scene.agents(AGENT_CHOICES[agents])}
        rows = [row for row, track in enumerate(self.track_ids) if track in wanted]
        arrays = (_each(lambda array: array[rows], field) for field in self._arrays())
        return Forecast(self.scene_id, tuple(self.track_ids[row] for row in rows), *arrays)

    @classmethod
    def join(cls, parts: Sequence["Forecast"]) -> "Forecast":
        """From forecasts for different agents of one scene."""
        fields = zip(*(part._arrays() for part in parts), strict=True)
        arrays = (_each(lambda *arrays: np.concatenate(arrays), *field) for field in fields)
        return cls(parts[0].scene_id, tuple(track for part in parts for track in part.track_ids), *arrays)

    def _arrays(self) -> list[Any]:
        return [self.trajectories, self.probabilities, self.scales, self.lane_use, self.proposals]


def _each(function: Callable[..., np.ndarray], *fields: Any) -> Any:
    if isinstance(fields[0], LaneUse):
        return LaneUse(*map(function, *fields))
    return None if fields[0] is None else function(*fields)
