"""Which of its futures each agent of a rollout follows."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from data_pipeline.graphs.convoy.scene_arrays import SceneArrays
from jaxmotion.models.convoy.scene_forecast import Futures, SceneForecast
from jaxmotion.ops import plane

_CHECKED_SECONDS = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 3.0])
_CLEARANCE = float(os.environ.get("CLEAR", 0.5))  # metres between two bodies, below which a future is penalised
_ON_LANE = 1.5  # metres from a centreline, beyond which it is
_COLLISION_COST = float(
    os.environ.get("COLL", 10)
)  # in the log of a future's probability, for each metre at each checked time
_OFF_LANE_COST = float(os.environ.get("OFF", 3))
_ROUNDS = 2


class Bodies(NamedTuple):
    """The agents' shapes, and whether they belong on lanes."""

    sizes: Float[Array, "agents 2"]  # length and width
    keeps_to_lanes: Bool[Array, "agents"]


def chosen_modes(
    forecast: SceneForecast, scene: SceneArrays, bodies: Bodies, step_seconds: float, key: Array
) -> tuple[Futures, Int[Array, "agents"]]:
    """Draws a world, or else a mode for each agent. An agent that would collide or leave the lanes may take another."""
    futures = forecast.worlds or forecast.modes
    if os.environ.get("MODES"):
        futures = forecast.modes
    agents, modes, steps, _ = futures.trajectories.shape
    luck = jax.random.gumbel(key, (agents if futures is forecast.modes else 1, modes))
    liking = jnp.log(futures.probabilities + 1e-30) + luck

    checked = np.unique(np.clip(np.round(_CHECKED_SECONDS / step_seconds).astype(int), 1, steps)) - 1
    points = futures.trajectories[:, :, checked]
    urgency = 1 / (1 + checked * step_seconds)
    liking -= _OFF_LANE_COST * bodies.keeps_to_lanes[:, None] * (_off_lane(points, scene) @ urgency)

    length, width = bodies.sizes.T
    half = plane.from_angles(futures.future_headings[:, :, checked]) * ((length - width) / 2)[:, None, None, None]
    circles = points[..., None, :] + half[..., None, :] * np.array([-1, 0, 1])[:, None]
    reach = (width[:, None] + width) / 2 + _CLEARANCE
    present = jnp.asarray(scene.seen[:, -1])

    def reconsider(turn: Array, choice: Array) -> Array:
        agent = turn % agents
        others = circles[jnp.arange(agents), choice]
        gaps = plane.length(circles[agent][:, None, :, :, None] - others[:, :, None]).min(axis=(-2, -1))
        overlap = jax.nn.relu(reach[agent][:, None] - gaps) @ urgency @ (present & (jnp.arange(agents) != agent))
        return choice.at[agent].set((liking[agent] - _COLLISION_COST * overlap).argmax())

    return futures, jax.lax.fori_loop(0, _ROUNDS * agents, reconsider, liking.argmax(axis=1))


def _off_lane(points: Float[Array, "agents modes times 2"], scene: SceneArrays) -> Float[Array, "agents modes times"]:
    """By how many metres each point is too far from the nearest centreline, up to a limit."""
    pieces = jnp.asarray(scene.pieces)
    starts, ways = pieces[:, :-1].reshape(-1, 2), jnp.diff(pieces, axis=1).reshape(-1, 2)
    x, y = (points[..., part, None] - starts[:, part] for part in range(2))
    along = jnp.clip((x * ways[:, 0] + y * ways[:, 1]) / (plane.dot(ways, ways) + 1e-6), 0, 1)
    squares = (x - along * ways[:, 0]) ** 2 + (y - along * ways[:, 1]) ** 2
    nearest = jnp.sqrt(jnp.where(jnp.repeat(scene.has_piece, pieces.shape[1] - 1), squares, jnp.inf).min(axis=-1))
    return jnp.clip(nearest - _ON_LANE, 0, 3)
