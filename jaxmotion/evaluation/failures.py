"""Finds the scenes in which a run does worst, alone or against another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from data_pipeline.scene import Scene, Scenes
from jaxmotion.evaluation import conditions
from jaxmotion.evaluation.evaluate import evaluate
from jaxmotion.evaluation.protocols import protocol_of
from jaxmotion.evaluation.results import Evaluation
from jaxmotion.evaluation.scene_scores import score_scene
from jaxmotion.forecast import Forecast
from jaxmotion.inference.predictor import Predictor


class Case(NamedTuple):
    """One scene, with each run's forecast and its error by the protocol's main metric, or NaN without a truth."""

    seen: Scene  # as the runs saw it
    forecasts: list[Forecast]
    errors: list[float]

    @property
    def scene(self) -> Scene:
        return conditions.recorded(self.seen)


def worst_scenes(models: Sequence[Predictor], scenes: Scenes, count: int) -> list[Scene]:
    """The worst first: by the first model's error, less the second's if there is one."""
    own, *others = (evaluate(model, scenes, worlds=False).scene_errors() for model in models)
    losses = own - sum(others)
    order = np.argsort(-losses, kind="stable")[: np.isfinite(losses).sum()]
    return [scenes[number] for number in order[:count].tolist()]


def case_of(models: Sequence[Predictor], seen: Scene, agents: Any = None, worlds: bool = False) -> Case:
    """The forecasts are of the scored agents, or of more `agents`. For a joint protocol, they are worlds."""
    scene = conditions.recorded(seen)
    protocol = protocol_of(scene.spec)
    forecasts = [model.forecast(seen, protocol.agents if agents in (None, "focal") else agents) for model in models]
    has_truth = len(protocol.tracks(scene))
    errors = [Evaluation.of([score_scene(scene, own)]).scene_errors()[0] if has_truth else np.nan for own in forecasts]
    shown = [own.require_worlds() if worlds else (protocol.joint and own.worlds) or own for own in forecasts]
    return Case(seen, shown, errors)
