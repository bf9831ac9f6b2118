"""Our addition to TSGN: a loss that teaches the selection to score the lanelets along an agent's true path.

In the paper the scores learn only by weighting the attention. On little data they then stay nearly equal, and the
threshold drops nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jraph
import numpy as np
from jaxtyping import Array, Float

from data_pipeline.graphs.base import Targets
from data_pipeline.graphs.lanelets import Candidates

_WAYPOINTS = 6  # of the future, with which a lanelet is compared
_NEAR = 1 / 16  # of the stage's radius: at this distance from the path, a lanelet should score half as much as on it


class Scored(NamedTuple):
    """One stage's candidate lanelets and their scores. A receiver is an agent at one of `steps` steps."""

    scores: Float[Array, "tiles slots heads"]
    lanelets: Candidates
    poses: Float[Array, "agents steps 8"]
    radius: float


def cross_entropy(scored: Scored, targets: Targets) -> Float[Array, "agents"]:
    """Of each agent's scores against `wanted_scores`: the mean over heads and steps."""
    agents, steps, _ = scored.poses.shape
    surprise = -(wanted_scores(scored, targets) * jnp.log(scored.scores + 1e-9).mean(axis=-1)).sum(axis=1)
    return jraph.segment_sum(surprise, scored.lanelets.receivers // steps, agents, indices_are_sorted=True) / steps


def wanted_scores(scored: Scored, targets: Targets) -> Float[Array, "tiles slots"]:
    """Scores that fall with the square of a lanelet's distance from the true path, and sum to 1 for each receiver."""
    lanelets = scored.lanelets
    x, y = jnp.unstack(_paths(scored.poses, targets)[lanelets.receivers, None], axis=-1)
    # A lanelet is taken as a straight line: its mean vector, repeated to both sides of its middle.
    vector_x, vector_y, start_x, start_y = jnp.unstack(lanelets.features[..., None, :4], axis=-1)
    x, y = x - start_x - vector_x / 2, y - start_y - vector_y / 2
    reach = lanelets.counts[..., None] / 2
    along = jnp.clip((x * vector_x + y * vector_y) / (vector_x**2 + vector_y**2 + 1e-6), -reach, reach)
    squares = ((x - along * vector_x) ** 2 + (y - along * vector_y) ** 2).min(axis=-1)
    nearness = lanelets.mask / (1 + squares / (_NEAR * scored.radius) ** 2)
    receivers = np.prod(scored.poses.shape[:2])
    totals = jraph.segment_sum(nearness.sum(axis=1), lanelets.receivers, receivers, indices_are_sorted=True)
    return nearness / (totals[lanelets.receivers, None] + 1e-9)


def _paths(poses: Float[Array, "agents steps 8"], targets: Targets) -> Float[Array, "agents*steps points 2"]:
    """Each receiver's own position, its agent's present one and waypoints of the future, as the receiver sees them."""
    steps = np.linspace(0, targets.future.shape[1] - 1, _WAYPOINTS + 1).round().astype(int)[1:]
    future = targets.future[:, steps] * targets.counted[:, steps, None]  # an unknown point falls on the present one
    x, y = jnp.unstack(poses[:, -1:, :2] - poses[..., :2], axis=-1)
    cos, sin = jnp.unstack(poses[..., 6:], axis=-1)
    now = jnp.stack([cos * x + sin * y, cos * y - sin * x], axis=-1)[:, :, None]
    points = jnp.concatenate([jnp.zeros_like(now), now, now + future[:, None]], axis=2)
    return points.reshape(-1, *points.shape[2:])
