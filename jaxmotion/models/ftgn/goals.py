"""FTGN's section 3.2: proposes goals, refines and scores them, and completes a trajectory to each."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jaxmotion.layers.basic import Hidden, SkipMLP, beside_each
from jaxmotion.models.ftgn.polylines import Attention, Nodes, States

Goals = Float[Array, "scenes modes 2"]


class GoalProposer(nnx.Module):
    """From the focal agent's feature and the scene's context to a goal for each mode.

    The first goals come from the map feature (equation 8), and the rest from the focal agent's.
    """

    def __init__(self, config: ConfigDict, rngs: nnx.Rngs):
        width = config.width
        gain = config.output_init
        of_map = {"both": config.modes // 2, "context": config.modes, "agent": 0}[config.goal_source]
        of_agent = config.modes - of_map
        map_inputs = width * (1 + config.scene_memory)
        self.map_feature = SkipMLP(map_inputs, width, width, rngs) if of_map else None
        self.from_map = SkipMLP(width, width, 2 * of_map, rngs, gain) if of_map else None
        self.from_agent = SkipMLP(3 * width, width, 2 * of_agent, rngs, gain) if of_agent else None

    def __call__(self, focal: Float[Array, "scenes 3*width"], context: Float[Array, "scenes inputs"]) -> Goals:
        goals = [self.from_map(self.map_feature(context))] if self.from_map and self.map_feature else []
        goals += [self.from_agent(focal)] if self.from_agent else []
        return jnp.concatenate(goals, axis=-1).reshape(len(focal), -1, 2)


class GoalEncoder(nnx.Module):
    """From each goal, the focal feature and the nodes' states to that goal's features, by attention over the nodes.

    No gradient flows into the goals' coordinates.
    """

    def __init__(self, width: int, rngs: nnx.Rngs, biased: bool = False):
        self.agent = SkipMLP(3 * width, 3 * width, width // 2, rngs)
        self.first = Hidden(2, width // 2, rngs, biased)
        self.layers = nnx.List([Hidden(width, width // 2, rngs), Hidden(width, width, rngs)])
        self.attention = Attention(width, 1, rngs)
        self.merge = SkipMLP(5 * width, 3 * width, width, rngs)

    def __call__(
        self, goals: Goals, focal: Float[Array, "scenes 3*width"], x: States, nodes: Nodes
    ) -> Float[Array, "scenes modes width+2"]:
        goals = jax.lax.stop_gradient(goals)
        agent = self.agent(focal)
        point = self.first(goals)
        for layer in self.layers:
            point = layer(beside_each(point, agent))
        placed = jnp.concatenate([point, self.attention.within_scenes(point, x, nodes)], axis=-1)
        return jnp.concatenate([self.merge(beside_each(placed, focal)), goals], axis=-1)
