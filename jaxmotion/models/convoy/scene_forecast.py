"""From a scene's padded arrays to forecasts in the same frame, all in JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from data_pipeline.graphs.convoy import ConvoyGraphBuilder
from data_pipeline.graphs.convoy.scene_arrays import SceneArrays
from jaxmotion.forecast import STANDING
from jaxmotion.models.base import Model
from jaxmotion.models.convoy.scene_graph import scene_graph
from jaxmotion.models.convoy.scene_motion import latest
from jaxmotion.ops import plane
from jaxmotion.ops.dropout import Dropout
from jaxmotion.output import Output, WorldOutput


class Futures(NamedTuple):
    """Each agent's modes or worlds, as a `Forecast` has them."""

    trajectories: Float[Array, "agents modes steps 2"]
    probabilities: Float[Array, "agents modes"]
    future_velocities: Float[Array, "agents modes steps 2"]
    future_headings: Float[Array, "agents modes steps"]
    path_scales: Float[Array, "agents modes steps 2"] | None


class SceneForecast(NamedTuple):
    """What Convoy says about one scene."""

    modes: Futures
    worlds: Futures | None
    axis: Float[Array, "agents 2"]  # the direction in which each agent heads now


def scene_forecast(model: Model, builder: ConvoyGraphBuilder, scene: SceneArrays) -> SceneForecast:
    """Builds the graph, runs the network, and takes its output back to the scene's frame."""
    graph, axis = scene_graph(scene, builder)
    output = model(graph, Dropout())

    def futures(own: Output | WorldOutput, turns: Array | None = None) -> Futures:
        moves = plane.out_of_frames(jnp.asarray(own.positions), axis)
        velocities = jnp.zeros_like(moves)
        if moves.shape[2] > 1:
            velocities = jnp.asarray(jnp.gradient(moves, builder.spec.step_seconds, axis=2))
        if turns is None:
            last_move = latest(plane.length(velocities) > STANDING)[..., None]
            moving = jnp.take_along_axis(velocities, jnp.maximum(last_move, 0), axis=2, mode="clip")
            directions = jnp.where(last_move < 0, axis[:, None, None], moving)
        else:
            directions = plane.out_of_frames(plane.from_angles(turns), axis)
        trajectories = moves + scene.positions[:, None, -1:]
        return Futures(trajectories, jax.nn.softmax(own.logits), velocities, plane.angle(directions), own.path_scales)

    return SceneForecast(futures(output), output.worlds and futures(output.worlds, output.worlds.headings), axis)
