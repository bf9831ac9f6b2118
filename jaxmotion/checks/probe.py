"""A model with fixed weights, run on packs of a few chosen scenes."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from data_pipeline.batching.packing import graph_size, pack_graphs
from data_pipeline.batching.planning import Budgets
from data_pipeline.graphs.base import Graph, GraphBuilder
from data_pipeline.scene import DatasetSpec, Scene
from jaxmotion import models
from jaxmotion.forecast import Output
from jaxmotion.models.weights import Architecture, Params
from jaxmotion.ops.dropout import Dropout

ByTrack = dict[str, tuple[np.ndarray, np.ndarray]]  # positions in the map frame, and logits
Parts = dict[str, ByTrack]  # the modes, and the worlds if there are any


def one_pack(graphs: Sequence[Graph], budgets: Budgets, builder: GraphBuilder) -> Graph:
    return jax.tree.map(lambda x: x[0], pack_graphs([graphs], budgets, builder.references, graphs[0]))


class Probe:
    """Packs have room for all of `samples` together, so that the checks share one compiled program."""

    def __init__(self, config: ConfigDict, spec: DatasetSpec, samples: Sequence[Scene], tolerance: float):
        self.config = config
        self.samples = samples
        self.tolerance = tolerance  # metres
        self.builder = models.graph_builder(config, spec)
        self.architecture = Architecture(config, spec)
        self.apply = jax.jit(self._apply)
        self.loss_and_gradient = jax.jit(jax.value_and_grad(self._loss))

    @functools.cached_property
    def params(self) -> Params:
        """The first weights with some noise, since a layer that starts at zero would hide what lies before it."""
        random = np.random.default_rng(0)
        return jax.tree.map(lambda x: x + random.normal(0, 0.02, x.shape).astype(x.dtype), self.architecture.initial())

    @functools.cached_property
    def budgets(self) -> Budgets:
        return np.maximum(sum(graph_size(self.builder(scene)[0]) for scene in self.samples), 1)

    def pack(self, scenes: Sequence[Scene], budgets: Budgets | None = None) -> Graph:
        graphs = [self.builder(scene)[0] for scene in scenes]
        budgets = np.maximum(self.budgets, sum(map(graph_size, graphs))) if budgets is None else budgets
        return one_pack(graphs, budgets, self.builder)

    def forecast(self, *scenes: Scene, budgets: Budgets | None = None) -> ByTrack:
        """The modes of the last scene of the pack."""
        return self.parts(*scenes, budgets=budgets)["modes"]

    def parts(self, *scenes: Scene, budgets: Budgets | None = None) -> Parts:
        """For the last scene of the pack."""
        output = jax.device_get(self.apply(self.params, self.pack(scenes, budgets)))
        *others, frames = (self.builder(scene)[1] for scene in scenes)
        first = sum(len(other.tracks) for other in others)
        rows = slice(first, first + len(frames.tracks))
        ids = [scenes[-1].tracks.ids[track] for track in frames.tracks]
        return {
            name: dict(zip(ids, zip(frames.to_map(part.positions[rows]), part.logits[rows], strict=True), strict=True))
            for name, part in {"modes": output, "worlds": output.worlds}.items()
            if part is not None
        }

    def _apply(self, params: Params, pack: Graph) -> Output:
        return self.architecture.bind(params)(pack, Dropout())

    def _loss(self, params: Params, pack: Graph) -> jax.Array:
        model = self.architecture.bind(params)
        sums = model.loss_sums(model(pack, Dropout()), pack.targets)
        counts = model.loss_counts(pack.targets)
        return jnp.stack([sums[name] / jnp.maximum(counts[name], 1) for name in sums]).sum()
