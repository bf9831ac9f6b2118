"""Convoy's scene: a row for each agent, with a fixed number of neighbours and of map pieces, in its own frame.

Points are in metres and unscaled. The network makes its features of them, so that augmenting only moves points.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from data_pipeline.graphs import geometry, map_pieces
from data_pipeline.graphs.base import Array, Frames, GraphBuilder, Plans, Reference
from data_pipeline.graphs.time_shift import shifted
from data_pipeline.graphs.training_choices import Rows, steady_headings
from data_pipeline.scene import AgentType, Category, DatasetSpec, Scene

AGENT_TRAITS = len(AgentType) + 2
NEIGHBOUR_VECTORS = 6
_VELOCITY_SECONDS = 0.5
_SIZE_UNIT = 4.0  # metres
_UNSHIFTED = 0.25  # the share of training scenes that a time shift leaves alone
_FADE = 0.25  # a candidate has full weight if it is this share more relevant than the best one that was left out


class Agents(NamedTuple):
    real: Bool[Array, "agents"]
    leader: Int[Array, "agents"]  # the first row of the agent's scene
    seen: Bool[Array, "agents steps"]
    past: Float[Array, "agents steps 3 2"]  # position, and the recorded heading and velocity or zeros
    velocity: Float[Array, "agents 2"]  # now, in m/s
    traits: Float[Array, "agents traits"]  # type and size
    plan: Float[Array, "agents future 2"]  # a future that is given, or zeros
    given: Bool[Array, "agents"]


class Neighbours(NamedTuple):
    weight: Float[Array, "agents neighbours"]  # 0 for an empty slot
    row: Int[Array, "agents neighbours"]
    has_row: Bool[Array, "agents neighbours"]  # False for one that training leaves out
    vectors: Float[Array, "agents neighbours 6 2"]  # position, heading, velocity, and the way from three earlier points
    traits: Float[Array, "agents neighbours traits"]


class MapPieces(NamedTuple):
    weight: Float[Array, "agents pieces"]
    points: Float[Array, "agents pieces points 2"]
    traits: Float[Array, "agents pieces traits"]


class Targets(NamedTuple):
    future: Float[Array, "agents steps 2"]
    counted: Bool[Array, "agents steps"]
    weights: Float[Array, "agents"]
    headings: Float[Array, "agents steps 2"]  # of length 1, or zeros where unknown
    leader: Int[Array, "agents"]


class ConvoyGraph(NamedTuple):
    agents: Agents
    neighbours: Neighbours
    pieces: MapPieces
    targets: Targets


@dataclasses.dataclass(frozen=True)
class ConvoyGraphBuilder(GraphBuilder):
    spec: DatasetSpec
    types: bool  # whether agents' types and sizes are told
    neighbours: int
    lanes: int  # how many map pieces an agent sees
    piece_length: float  # metres
    heading_distance: float  # metres: without a recorded heading, it is that of the shortest recent move this long
    unscored_weight: float  # in the loss, of an agent that the benchmark doesn't score
    train_standing: bool  # whether training keeps the rows of unscored agents that stand, as worlds need it to
    mirror: bool
    scale_spread: float  # in training, a scene is scaled by up to 1 + this, or by its inverse
    drop: float  # in training, the share of neighbours and map pieces that are hidden
    plan_share: float  # of training scenes, in which one agent's future is given
    more_plans: float = 0.0  # in those, each other agent's is given too, with a probability that is drawn up to this
    time_shift: float = 0.0  # in training, the present moves either way by up to this share of the observed steps
    training: bool = False

    @property
    def references(self) -> dict[tuple[str, str], Reference]:
        return dict.fromkeys([("agents", "leader"), ("targets", "leader"), ("neighbours", "row")], Reference("agents"))

    def for_training(self) -> "ConvoyGraphBuilder":
        return dataclasses.replace(self, training=True)

    def __call__(self, scene: Scene) -> tuple[ConvoyGraph, Frames]:
        return self._graph(scene, self._forecast_tracks(scene))

    def training_case(self, scene: Scene, random: np.random.Generator) -> tuple[ConvoyGraph, Frames]:
        tracks = self._forecast_tracks(scene)
        reach = round(self.time_shift * self.spec.observed_steps)
        if reach and random.random() >= _UNSHIFTED:
            other = shifted(scene, int(random.integers(-reach, reach + 1)))
            focal = other.tracks.present[other.focal, other.now :]
            if focal[0] and focal[1:].any():
                scene, tracks = other, _best_known(other, self._forecast_tracks(other), len(tracks))
        graph, frames = self._graph(scene, tracks)
        return self.augmented(graph, random), frames

    def _graph(self, scene: Scene, tracks: Rows) -> tuple[ConvoyGraph, Frames]:
        everyone = tracks if self.train_standing else scene.agents()  # in a world, each neighbour needs its row
        past = geometry.as_complex(scene.past[everyone])
        heading = steady_headings(scene, everyone, self.heading_distance)
        velocity = self._velocities(scene, everyone, past)
        traits = self._traits(scene, everyone)
        rows = everyone.searchsorted(tracks)
        frames = Frames(tracks, past[rows, -1], heading[rows])

        # Context is chosen around the way that an agent would go, and one that stands may start to.
        seconds = self.spec.future_steps * self.spec.step_seconds
        way = (velocity * seconds + heading * 5 * self.heading_distance)[rows]
        ahead = frames.origin[:, None] + way[:, None] * np.array([0.1, 0.5, 0.9])
        graph = ConvoyGraph(
            self._agents(scene, frames, velocity[rows], traits[rows]),
            self._neighbours(past, heading, velocity, traits, rows, ahead),
            self._pieces(scene, frames, ahead),
            self._targets(scene, frames),
        )
        return graph, frames

    def with_plans(self, graph: ConvoyGraph, plans: Plans) -> ConvoyGraph:
        plan = graph.agents.plan.copy()
        given = graph.agents.given.copy()
        for row, future in plans.items():
            plan[row] = future
            given[row] = True
        targets = graph.targets._replace(weights=graph.targets.weights * ~given)
        return graph._replace(agents=graph.agents._replace(plan=plan, given=given), targets=targets)

    def augmented(self, graph: ConvoyGraph, random: np.random.Generator) -> ConvoyGraph:
        agents, neighbours, pieces, targets = graph
        side = np.array([1, -1 if self.mirror and random.random() < 0.5 else 1], np.float32)
        stretch = side * np.float32((1 + self.scale_spread) ** random.uniform(-1, 1))

        def moved(vectors: np.ndarray) -> np.ndarray:
            """The second vector is a heading, which keeps its length."""
            return vectors * np.where(np.arange(vectors.shape[-2])[:, None] == 1, side, stretch)

        def thinned(weight: np.ndarray) -> np.ndarray:
            return weight * (random.random(weight.shape) >= self.drop)

        turns = np.where(np.arange(map_pieces.TRAITS) == 0, side[1], np.float32(1))
        graph = ConvoyGraph(
            agents._replace(past=moved(agents.past), velocity=agents.velocity * stretch),
            neighbours._replace(weight=thinned(neighbours.weight), vectors=moved(neighbours.vectors)),
            MapPieces(thinned(pieces.weight), pieces.points * stretch, pieces.traits * turns),
            targets._replace(future=targets.future * stretch, headings=targets.headings * side),
        )
        whole = np.flatnonzero(targets.counted.all(axis=1))
        if len(whole) < 2 or random.random() >= self.plan_share:
            return graph
        given = whole == random.choice(whole)
        given |= random.random(len(whole)) < random.uniform(0, self.more_plans)
        return self.with_plans(graph, {row: graph.targets.future[row] for row in whole[given].tolist()})

    def _forecast_tracks(self, scene: Scene) -> Rows:
        everyone = scene.agents()
        if self.train_standing or not self.training:
            return everyone
        past = geometry.as_complex(scene.past[everyone])
        known = scene.tracks.present[everyone, scene.now + 1 :].sum(axis=1)
        moving = np.nanmax(np.abs(past - past[:, -1:]), axis=1) > self.heading_distance
        chosen = (scene.tracks.category[everyone] >= Category.SCORED) | moving & (known > 0)
        chosen[np.argmax(known * ~chosen)] = True  # one that stands, so that the model meets such agents too
        return everyone[chosen]

    def _velocities(self, scene: Scene, everyone: np.ndarray, past: np.ndarray) -> Complex[np.ndarray, "agents"]:
        if scene.tracks.velocity is not None:
            return np.nan_to_num(geometry.as_complex(scene.tracks.velocity[everyone, scene.now]))
        steps = max(round(_VELOCITY_SECONDS / self.spec.step_seconds), 1)
        return geometry.recent_velocity(past[:, -steps - 1 :]) / self.spec.step_seconds

    def _traits(self, scene: Scene, everyone: np.ndarray) -> Float[np.ndarray, "agents traits"]:
        traits = np.zeros((len(everyone), AGENT_TRAITS), np.float32)
        if self.types:
            traits[np.arange(len(everyone)), scene.tracks.type[everyone]] = 1
        if self.types and scene.tracks.size is not None:
            traits[:, -2:] = np.nan_to_num(scene.tracks.size[everyone, scene.now]) / _SIZE_UNIT
        return traits

    def _agents(self, scene: Scene, frames: Frames, velocity: np.ndarray, traits: np.ndarray) -> Agents:
        tracks = scene.tracks
        count = len(frames.tracks)
        observed = frames.tracks, slice(scene.now + 1)
        past = np.zeros((count, scene.now + 1, 3), complex)
        past[..., 0] = geometry.as_complex(tracks.position[observed]) - frames.origin[:, None]
        if tracks.heading is not None and tracks.velocity is not None:
            past[..., 1] = np.exp(1j * tracks.heading[observed])
            past[..., 2] = geometry.as_complex(tracks.velocity[observed])
        past[np.isnan(past) | ~tracks.present[observed][..., None]] = 0
        return Agents(
            real=np.ones(count, bool),
            leader=np.zeros(count, np.int32),
            seen=tracks.present[observed],
            past=_in_frames(past, frames.axis),
            velocity=_in_frames(velocity, frames.axis),
            traits=traits,
            plan=np.zeros((count, self.spec.future_steps, 2), np.float32),
            given=np.zeros(count, bool),
        )

    def _neighbours(
        self,
        past: Complex[np.ndarray, "everyone steps"],
        heading: Complex[np.ndarray, "everyone"],
        velocity: Complex[np.ndarray, "everyone"],
        traits: Float[np.ndarray, "everyone traits"],
        rows: Int[np.ndarray, "agents"],
        ahead: Complex[np.ndarray, "agents 3"],
    ) -> Neighbours:
        """The most relevant are near an agent's way, now or when it gets there."""
        now = past[:, -1]
        halfway = now + velocity * self.spec.future_steps * self.spec.step_seconds / 2
        relevance = self._closeness(ahead[:, :1] - now) + self._closeness(ahead[:, 1:2] - now)
        relevance += self._closeness(ahead[:, 1:2] - halfway)
        relevance[np.arange(len(rows)), rows] = 0
        chosen, weight = _most_relevant(relevance, self.neighbours)

        earlier = past[:, np.arange(3) * (past.shape[1] - 1) // 3]
        moves = np.where(np.isnan(earlier), 0, now[:, None] - earlier)
        vectors = np.column_stack([now, heading, velocity, moves])[chosen]
        vectors[..., 0] -= now[rows, None]
        row = np.full(len(past), -1, np.int32)
        row[rows] = np.arange(len(rows))
        return Neighbours(
            weight, np.maximum(row[chosen], 0), row[chosen] >= 0, _in_frames(vectors, heading[rows]), traits[chosen]
        )

    def _pieces(self, scene: Scene, frames: Frames, ahead: Complex[np.ndarray, "agents 3"]) -> MapPieces:
        """The most relevant lie near an agent's way, and run in its direction."""
        shape = len(ahead), self.lanes
        points, traits = map_pieces.map_pieces(scene, self.piece_length)
        if not self.lanes or not len(points):
            empty = ((), (map_pieces.POINTS, 2), (map_pieces.TRAITS,))
            return MapPieces(*(np.zeros(shape + rest, np.float32) for rest in empty))
        middles = (points[:, 1] + points[:, -2]) / 2
        along = geometry.direction(points[:, -1] - points[:, 0], 0) * frames.axis.conj()[:, None]
        relevance = self._closeness(ahead.T[..., None] - middles).sum(axis=0) * (2 + along.real * (1 - traits[:, -1]))
        chosen, weight = _most_relevant(relevance, self.lanes)
        return MapPieces(weight, _in_frames(points[chosen] - frames.origin[:, None, None], frames.axis), traits[chosen])

    def _targets(self, scene: Scene, frames: Frames) -> Targets:
        tracks = frames.tracks
        scored = scene.tracks.category[tracks] >= Category.SCORED
        future, counted, _ = frames.targets(scene, scored | (scene.tracks.present[tracks, : scene.now].any(axis=1)))
        weights = np.where(scored, 1, self.unscored_weight * counted.mean(axis=1)) * counted.any(axis=1)
        if scene.tracks.heading is None:
            moves = np.diff(geometry.as_complex(scene.tracks.position[tracks, scene.now :]))
            headings = geometry.direction(moves * (abs(moves) > self.heading_distance * self.spec.step_seconds / 2), 0)
        else:
            headings = np.exp(1j * scene.tracks.heading[tracks, scene.now + 1 :])
        headings = _in_frames(np.where(counted & ~np.isnan(headings), headings, 0), frames.axis)
        return Targets(future, counted, weights.astype(np.float32), headings, np.zeros(len(tracks), np.int32))

    def _closeness(self, offsets: Complex[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return 1 / (offsets.real**2 + offsets.imag**2 + (2.5 * self.heading_distance) ** 2 + 1e-2)


def _best_known(scene: Scene, tracks: Rows, count: int) -> Rows:
    """At most this many, in their order: the scored ones, and then those that are seen longest."""
    order = np.lexsort([-scene.tracks.present[tracks].sum(axis=1), scene.tracks.category[tracks] < Category.SCORED])
    return np.sort(tracks[order[:count]])


def _most_relevant(
    relevance: Float[np.ndarray, "agents candidates"], count: int
) -> tuple[Int[np.ndarray, "agents count"], Float[np.ndarray, "agents count"]]:
    """The best candidates and their weights, which fall to zero at the cut: so neither ties nor rounding matter."""
    candidates = relevance.shape[1]
    padded = np.concatenate([relevance, np.zeros((len(relevance), max(count + 1 - candidates, 0)))], axis=1)
    order = np.argpartition(-padded, count, axis=1)[:, : count + 1]
    best = np.take_along_axis(padded, order, axis=1)
    weight = np.minimum((best[:, :-1] - best[:, -1:]) / (_FADE * best[:, -1:] + 1e-12), 1)
    return np.minimum(order[:, :-1], candidates - 1), weight.astype(np.float32)


def _in_frames(vectors: Complex[np.ndarray, "agents *shape"], axis: np.ndarray) -> Float[np.ndarray, "agents *shape 2"]:
    turned = vectors * axis.conj().reshape(-1, *[1] * (vectors.ndim - 1))
    return turned.astype(np.complex64, order="C")[..., None].view(np.float32)
