"""All that is measured on one scene's forecast."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from data_pipeline.errors import InputError
from data_pipeline.scene import DatasetSpec, Scene
from jaxmotion.evaluation import general, own_metrics
from jaxmotion.evaluation.blocks import Span, span_of
from jaxmotion.evaluation.calibration import calibration_counts
from jaxmotion.evaluation.constant_velocity import constant_velocity
from jaxmotion.evaluation.joint import of_tracks, rows_of
from jaxmotion.evaluation.protocols import DEFAULT, protocol_of
from jaxmotion.evaluation.protocols.base import Measures
from jaxmotion.evaluation.worlds import joint_metrics
from jaxmotion.forecast import Forecast


class SceneScore(NamedTuple):
    """What an Evaluation takes of a scene. Labels without their scenes give only the first three fields."""

    scene_id: str
    measures: dict[str, Measures]  # by the field of Evaluation that each goes to
    traits: Mapping[str, Sequence[str]]
    protocol: str = DEFAULT.name
    actors: int = 1
    span: Span = Span("")
    forecast: Forecast | None = None
    spec: DatasetSpec | None = None
    modes: int = 0  # that the forecast has


def score_scene(
    scene: Scene, forecast: Forecast, worlds: bool = False, keep_forecast: bool = False, seen: Scene | None = None
) -> SceneScore:
    """Measures a forecast and the baselines against the scene's truth.

    Args:
        scene: as it was recorded.
        forecast: of at least the scored agents.
        worlds: whether to add Argoverse 2's multi-agent metrics.
        keep_forecast: whether the score holds the forecast.
        seen: the scene as the model saw it, if that had faults. The baselines see the same.
    """
    seen = seen or scene
    protocol = protocol_of(scene.spec)
    tracks = require_truth(scene)
    forecast.require_finite()
    measures = {
        "model": protocol.measure(scene, forecast),
        "constant_velocity": protocol.measure(scene, constant_velocity(seen, protocol.velocity_steps)),
        "calibration": calibration_counts(forecast, rows_of(scene, forecast, tracks), scene.future[tracks]),
        "general_measures": general.measure(scene, forecast, protocol, tracks),
        "filter_inputs": general.filter_inputs(scene, seen, protocol, tracks),
    }
    if own_metrics.METRICS:
        measures["own_measures"] = own_metrics.measure(scene, of_tracks(scene, forecast, tracks))
    if use := forecast.lane_use:
        measures["lane_use"] = {name: getattr(use, name).sum() for name in ("in_reach", "used", "overflow")}
    if worlds:
        measures["worlds"] = joint_metrics(scene, forecast)
    kept = dataclasses.replace(forecast, extras=None).select(scene, protocol.agents) if keep_forecast else None
    span = span_of(scene, protocol.window_stride)
    modes = ((protocol.joint and forecast.worlds) or forecast).probabilities.shape[1]
    return SceneScore(
        scene.id, measures, protocol.traits(scene), protocol.name, len(tracks), span, kept, scene.spec, modes
    )


def require_truth(scene: Scene) -> Int[np.ndarray, "actors"]:
    """The tracks that the scene's protocol scores."""
    if not len(tracks := protocol_of(scene.spec).tracks(scene)):
        raise InputError(
            f"Scene {scene.id} has no future to compare with. Evaluate --split val, or use `jaxmotion predict`."
        )
    return tracks
