"""From scenes to forecasts in the map frame, on all devices of all hosts."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator
from typing import Protocol, TypeVar

import jax
import numpy as np
from jax.sharding import PartitionSpec

from data_pipeline import loader, planning, sizes
from data_pipeline.errors import InputError
from data_pipeline.graphs.base import Graph
from data_pipeline.packing import graph_size, pack_graphs
from data_pipeline.progress import scene_bar
from data_pipeline.scene import Scene, Scenes
from data_pipeline.viewpoints import Viewpoints
from jaxmotion import models
from jaxmotion.forecast import AGENT_CHOICES, Forecast
from jaxmotion.models.base import Output
from jaxmotion.ops.dropout import Dropout
from jaxmotion.training import cluster, mesh
from jaxmotion.weights import Architecture, Params

Result = TypeVar("Result")


class Forecasting(Protocol):
    """A Forecaster, or an ensemble of them."""

    def map(self, scenes: Scenes, keep: Callable[[Scene, Forecast], Result], agents: str) -> Iterator[Result]: ...


class Forecaster:
    def __init__(self, architecture: Architecture, params: Params, devices: mesh.Devices | None = None):
        self.config, self.spec = architecture.config, architecture.spec
        self.builder = models.graph_builder(self.config, self.spec)
        self.devices = devices or mesh.Devices()
        self.focal_only = models.entry(self.config.model.name).focal_only
        self.use(self.devices.replicate(params))

        def forward(params: Params, pack: Graph) -> Output:
            with self.devices.computing(self.config):
                output = architecture.bind(params)(jax.tree.map(lambda x: x[0], pack), Dropout())
            return jax.tree.map(lambda x: x[None], output)

        self._forward_alone = jax.jit(forward)
        whole, split = PartitionSpec(), PartitionSpec(mesh.AXIS)
        self.forward = jax.jit(
            jax.shard_map(forward, mesh=self.devices.mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        )

    def use(self, params: Params) -> None:
        """Weights that are on all the devices."""
        self.params, self._own_params = params, jax.tree.map(lambda x: x.addressable_data(0), params)

    def forecast_one(self, scene: Scene, agents: str = "all") -> Forecast:
        """On one device, in a shape just large enough. Each new shape is compiled when it is first met."""
        self._require_same_dataset(scene)
        views = Viewpoints([scene], AGENT_CHOICES[agents]) if self.focal_only else [scene]
        built = [self.builder(views[index]) for index in range(len(views))]
        budgets = planning.round_up(np.max([graph_size(graph) for graph, _ in built], axis=0), bits=2)
        parts = []
        for graph, frames in built:
            output = self._forward_alone(
                self._own_params, pack_graphs([[graph]], budgets, self.builder.references, graph)
            )
            parts.append(_to_map(loader.Member(0, scene, frames, 0, slice(len(frames.tracks))), jax.device_get(output)))
        return Forecast.join(parts).select(scene, agents)

    def forecast(self, scenes: Scenes, agents: str = "all") -> Iterator[Forecast]:
        return self.map(scenes, lambda scene, forecast: forecast.select(scene, agents), agents)

    def map(self, scenes: Scenes, keep: Callable[[Scene, Forecast], Result], agents: str = "all") -> Iterator[Result]:
        """`keep` of each scene and its forecast, which covers at least these agents, once each and in order.

        Every host gets all results.
        """
        if not len(scenes):
            return
        cluster.from_first_host(lambda: self._require_same_dataset(scenes[0]))
        if not self.focal_only or agents == "focal":
            yield from self._map(scenes, keep)
            return
        views = Viewpoints(scenes, AGENT_CHOICES[agents])
        with contextlib.closing(self._map(views, lambda _, forecast: forecast)) as parts:
            for number, count in enumerate(views.counts):
                yield keep(scenes[number], Forecast.join(list(itertools.islice(parts, count))))

    def _map(self, scenes: Scenes, keep: Callable[[Scene, Forecast], Result]) -> Generator[Result, None, None]:
        """`keep` runs on the host that loaded the scene."""
        measured = cluster.from_first_host(lambda: sizes.measure(scenes, self.builder))
        blocks = loader.in_blocks(measured, self.config.train.pack_size, len(self.devices))
        steps = list(itertools.chain(*blocks))
        source = loader.Loader(scenes, self.builder, steps, self.devices.slots(len(self.devices)), with_members=True)
        workers = mesh.loader_workers(self.config) if len(scenes) > 5000 else 0
        quiet = not cluster.is_first_host()
        with (
            contextlib.closing(source.batches(workers=workers)) as batches,
            scene_bar("forecast", len(scenes), brief=True, disable=quiet) as bar,
        ):
            for block in blocks:
                results = {}
                for step, (batch, output) in zip(block, self._run(itertools.islice(batches, len(block))), strict=True):
                    for member in batch.members:
                        results[member.number] = keep(member.scene, _to_map(member, output))
                    bar.update(sum(map(len, step.packs)))
                results = {number: result for part in cluster.gather(results) for number, result in part.items()}
                yield from (results[number] for number in sorted(results))

    def _require_same_dataset(self, scene: Scene) -> None:
        if scene.spec != self.spec:
            raise InputError(
                f"The model was trained on {self.spec}, and the scenes are of {scene.spec}. "
                "Give scenes of the model's dataset, or train a run on this one."
            )

    def _run(self, batches: Iterator[loader.Batch]) -> Iterator[tuple[loader.Batch, Output]]:
        """Stays one batch ahead, so that the devices work while the host handles a result."""
        started = ((batch, self.forward(self.params, self.devices.shard(batch.graph))) for batch in batches)
        for (batch, output), _ in itertools.pairwise(itertools.chain(started, [None])):  # type: ignore[misc]
            yield batch, self.devices.own_part(output)


def _to_map(member: loader.Member, output: Output) -> Forecast:
    own = jax.tree.map(lambda x: x[member.pack, member.rows], output)
    odds = np.exp(own.logits.astype(np.float64) - own.logits.max(axis=1, keepdims=True))
    return Forecast(
        scene_id=member.scene.id,
        track_ids=tuple(member.scene.tracks.ids[track] for track in member.frames.tracks),
        trajectories=member.frames.to_map(own.positions),
        probabilities=odds / odds.sum(axis=1, keepdims=True),
        scales=own.scales,
        lane_use=own.lane_use,
        proposals=None if own.proposals is None else member.frames.to_map(own.proposals[:, :, None])[:, :, 0],
    )
