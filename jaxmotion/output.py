"""What a network gives for a pack: a row for each agent, in metres, in that agent's frame."""

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from data_pipeline.graphs.base import Array


class LaneUse(NamedTuple):
    """From a model that selects lanes. Counts are of an agent's (step, lane vector) edges."""

    in_reach: Int[Array, "agents"]
    used: Int[Array, "agents"]
    overflow: Int[Array, "agents"]  # selected, but beyond the budget
    kept: Int[Array, "agents most"]  # rows of the scene's lanes that were kept now, best first, then -1


class WorldOutput(NamedTuple):
    """From a model of joint futures. World k of a scene is made of world k of each of its agents."""

    positions: Float[Array, "agents worlds steps 2"]
    logits: Float[Array, "agents worlds"]  # the same for all agents of a scene
    headings: Float[Array, "agents worlds steps"] | None = None  # radians; by default along the path
    path_scales: Float[Array, "agents worlds steps 2"] | None = None  # as in Output


class Output(NamedTuple):
    """A network's result: a row for each row of the graph's `targets`, in metres, in that row's frame."""

    positions: Float[Array, "agents modes steps 2"]
    logits: Float[Array, "agents modes"]
    scales: Float[Array, "agents modes steps 2"] | None = None  # of a Laplace distribution on each axis of the frame
    lane_use: LaneUse | None = None
    proposals: Float[Array, "agents modes 2"] | None = None  # each mode's goal before it was refined
    extras: dict[str, Array] | None = None  # a model's own results, with a row for each agent; forecasts keep them
    auxiliary: Any = None  # arrays of any shape that only the model's loss reads
    worlds: WorldOutput | None = None
    path_scales: Float[Array, "agents modes steps 2"] | None = None  # in place of `scales`: along and across the path

    def for_forecasts(self) -> "Output":
        return self._replace(auxiliary=None)
