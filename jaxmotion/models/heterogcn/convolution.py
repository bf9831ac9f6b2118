"""HeteroGCN's graph convolution (its section V-C), over agents and lane nodes and four types of edges."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from data_pipeline.graphs.heterogcn import Links
from jaxmotion.layers.basic import MLP, Linear
from jaxmotion.ops import segments
from jaxmotion.ops.precision import matmul

States = Float[Array, "nodes width"]
Item = TypeVar("Item")


class ByType(NamedTuple, Generic[Item]):
    """One item for the agents, and one for the lane nodes."""

    agents: Item
    lanes: Item


class Snapshot(NamedTuple):
    """The graph during one snapshot. Its `Links` have one column each, without an axis for it."""

    present: Bool[Array, "agents"]
    places: ByType[Float[Array, "nodes 2"]]
    lane_to_lane: Links
    lane_to_agent: Links
    agent_to_agent: Links


class Ends(NamedTuple):
    """What edges read from one type of nodes, as their senders or receivers: states, queries and positions."""

    state: States
    query: States  # Q h
    place: Float[Array, "nodes 2"]


class Message(nnx.Module):
    """From senders, receivers and one type of edges to each receiver's message: equations 6 to 8."""

    def __init__(self, width: int, rngs: nnx.Rngs, offset_gain: float = 1.0):
        self.offset_gain = offset_gain
        self.relation = Linear(width + 2, width, rngs)  # ψ
        self.mlp = MLP(2 * width, width, width, rngs)  # f

    def __call__(self, senders: Ends, receivers: Ends, edges: Links) -> States:
        j = edges.senders
        i = edges.receivers
        width = senders.state.shape[1]
        similarity = receivers.query[i] * senders.state[j]
        offset = (receivers.place[i] - senders.place[j]) * self.offset_gain
        relation = jax.nn.relu(self.relation(jnp.concatenate([similarity, offset], axis=-1)))
        first = self.mlp.hidden[0]
        kernel, bias = first.linear.affine  # the sender's half is computed once for all its edges
        hidden = (matmul(senders.state, kernel[:width]) + bias)[j] + matmul(relation, kernel[width:])
        return segments.maximum(self.mlp.output(jax.nn.relu(first.norm(hidden))), i, edges.mask, len(receivers.state))


class NodeUpdate(nnx.Module):
    """From one type of nodes' states and messages to their new states: equation 10. It also holds 8's Q."""

    def __init__(self, width: int, rngs: nnx.Rngs):
        self.query = Linear(width, width, rngs)
        self.own = Linear(width, width, rngs)  # v
        self.merge = Linear(2 * width, width, rngs, gain=0.25)  # W; small, as the state passes it up to 30 times

    def __call__(self, x: States, messages: States) -> States:
        return jax.nn.relu(x + self.merge(jax.nn.relu(jnp.concatenate([self.own(x), messages], axis=-1))))


class GraphConvolution(nnx.Module):
    """One round of messages along all four types of edges, which gives all nodes new states.

    Unless `heterogeneous`, all types of edges share one set of weights, and so do both types of nodes.
    """

    def __init__(self, width: int, heterogeneous: bool, rngs: nnx.Rngs, offset_gain: float = 1.0):
        self.updates = nnx.List([NodeUpdate(width, rngs) for _ in range(2 if heterogeneous else 1)])
        self.messages = nnx.List([Message(width, rngs, offset_gain) for _ in range(4 if heterogeneous else 1)])

    def __call__(self, x: ByType[States], graph: Snapshot) -> ByType[States]:
        update = ByType(self.updates[0], self.updates[-1])
        lane_to_lane, agent_to_lane, lane_to_agent, agent_to_agent = ([*self.messages] * 4)[:4]
        agents, lanes = (Ends(h, own.query(h), place) for h, own, place in zip(x, update, graph.places, strict=True))
        backwards = Links(graph.lane_to_agent.receivers, graph.lane_to_agent.senders, graph.lane_to_agent.mask)
        to_agents = lane_to_agent(lanes, agents, graph.lane_to_agent) + agent_to_agent(
            agents, agents, graph.agent_to_agent
        )
        to_lanes = lane_to_lane(lanes, lanes, graph.lane_to_lane) + agent_to_lane(agents, lanes, backwards)
        new_agents = jnp.where(graph.present[:, None], update.agents(x.agents, to_agents), x.agents)
        return ByType(new_agents, update.lanes(x.lanes, to_lanes))
