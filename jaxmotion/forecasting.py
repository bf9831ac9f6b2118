"""From scenes to forecasts in the map frame, on all devices of all hosts."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import PartitionSpec

from data_pipeline import loader, planning, sizes
from data_pipeline.errors import InputError
from data_pipeline.graphs.base import Graph
from data_pipeline.packing import graph_size, pack_graphs
from data_pipeline.progress import scene_bar
from data_pipeline.scene import Scene, Scenes
from jaxmotion import models
from jaxmotion.forecast import Forecast
from jaxmotion.models.base import Output
from jaxmotion.ops.dropout import Dropout
from jaxmotion.training import cluster, mesh
from jaxmotion.weights import Architecture, Params

Result = TypeVar("Result")


class Forecaster:
    def __init__(self, architecture: Architecture, params: Params, devices: mesh.Devices | None = None):
        self.config, self.spec = architecture.config, architecture.spec
        self.builder = models.graph_builder(self.config, self.spec)
        self.devices = devices or mesh.Devices()
        self.params = self.devices.replicate(params)

        def forward(params: Params, pack: Graph) -> Output:
            with self.devices.computing(self.config):
                output = architecture.bind(params)(jax.tree.map(lambda x: x[0], pack), Dropout())
            return jax.tree.map(lambda x: x[None], output)

        self._forward_alone = jax.jit(forward)
        whole, split = PartitionSpec(), PartitionSpec(mesh.AXIS)
        self.forward = jax.jit(
            jax.shard_map(forward, mesh=self.devices.mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        )

    def forecast_one(self, scene: Scene) -> Forecast:
        """On one device, in a shape just large enough. Each new shape is compiled when it is first met."""
        self._require_same_dataset(scene)
        graph, frames = self.builder(scene)
        pack = pack_graphs([[graph]], planning.round_up(graph_size(graph), bits=2), self.builder.references, graph)
        params = jax.tree.map(lambda x: x.addressable_data(0), self.params)
        member = loader.Member(0, scene, frames, 0, slice(len(frames.tracks)))
        return _to_map(member, jax.device_get(self._forward_alone(params, pack)))

    def forecast(self, scenes: Scenes) -> Iterator[Forecast]:
        return self.map(scenes, lambda _, forecast: forecast)

    def map(self, scenes: Scenes, keep: Callable[[Scene, Forecast], Result]) -> Iterator[Result]:
        """`keep` of each scene and its forecast, once each and in order.

        `keep` runs on the host that loaded the scene, and every host gets all results.
        """
        if not len(scenes):
            return
        measured = cluster.from_first_host(lambda: self._measure(scenes))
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

    def _measure(self, scenes: Scenes) -> np.ndarray:
        self._require_same_dataset(scenes[0])
        return sizes.measure(scenes, self.builder)

    def _require_same_dataset(self, scene: Scene) -> None:
        if (spec := scene.spec) != self.spec:
            raise InputError(
                f"The model was trained on {dataclasses.astuple(self.spec)} and the scenes are "
                f"{dataclasses.astuple(spec)}, as (dataset, observed steps, future steps, seconds a step). "
                "Give scenes of the model's dataset."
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
    )
