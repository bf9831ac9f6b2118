"""The metrics that every dataset gets beside its protocol's, measured for each scored agent of a scene."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Complex, Float, Int

from data_pipeline.graphs import geometry
from data_pipeline.scene import DatasetSpec, Scene
from jaxmotion import regions
from jaxmotion.evaluation import plausibility
from jaxmotion.evaluation.joint import likeliest, rows_of
from jaxmotion.evaluation.protocols.base import Measures, Protocol
from jaxmotion.forecast import Forecast

LEVEL = 0.9  # of the regions in evaluations, files and pictures
TITLES = {
    "likeliest_ade": "likeliest ADE",
    "likeliest_fde": "likeliest FDE",
    "least_fde": "least FDE",
    "off_lane_rate": "leaves lanes",
    "likeliest_collision_rate": "collides",
    "nll": "NLL",
}


@functools.lru_cache(64)
def marked_steps(protocol: Protocol, spec: DatasetSpec) -> Int[np.ndarray, "marks"]:
    """The future steps that get figures of their own: the first judged one from each whole second on, and the last."""
    steps = protocol.judged_steps(spec)
    whole_seconds = np.floor((steps + 1) * spec.step_seconds + 1e-6)
    return np.union1d(steps[np.diff(whole_seconds, prepend=0) > 0], steps[-1:])


def measure(scene: Scene, forecast: Forecast, protocol: Protocol, tracks: Int[np.ndarray, "actors"]) -> Measures:
    """Each has a row for each of these tracks, or a row of marked steps. NaN stands where the truth is unknown."""
    rows = rows_of(scene, forecast, tracks)
    steps = protocol.judged_steps(scene.spec)
    marks = marked_steps(protocol, scene.spec)
    truth = geometry.as_complex(scene.future[tracks])
    paths = geometry.as_complex(forecast.trajectories[rows])
    modes, _ = likeliest(paths, forecast.probabilities[rows], protocol.modes)
    errors = np.abs(modes[..., marks] - truth[:, None, marks])
    measures = {
        "likeliest_ade": _mean_of_known(np.abs(modes[:, 0, steps] - truth[:, steps])),
        "likeliest_fde": errors[:, 0],
        "least_fde": errors.min(axis=1),
        "off_lane_rate": plausibility.off_lane_shares(scene, tracks, modes[..., steps], steps),
        "likeliest_collision_rate": plausibility.collisions(scene, tracks, modes[:, 0, steps], steps),
    }
    if forecast.scales is not None and forecast.headings is not None:
        measures["nll"] = _mean_of_known(_negative_log_likelihood(forecast, rows, truth[:, None] - paths)[:, steps])
    if forecast.has_regions:
        marked = at_steps(forecast, marks, rows)
        ellipses = marked.regions(LEVEL)
        held = regions.holds(marked.trajectories, ellipses, scene.future[tracks][:, marks])
        unknown = np.isnan(truth[:, marks])
        measures["region_coverage"] = np.where(unknown, np.nan, held)
        measures["region_area"] = np.where(unknown, np.nan, regions.union_area(marked.trajectories, ellipses))
    return measures


def filter_inputs(scene: Scene, seen: Scene, protocol: Protocol, tracks: Int[np.ndarray, "actors"]) -> Measures:
    """What the Kalman filter needs of a scene: the pasts as the model saw them, and the truth at the marked steps."""
    return {"past": seen.past[tracks], "truth": scene.future[tracks][:, marked_steps(protocol, scene.spec)]}


def at_steps(forecast: Forecast, steps: Int[np.ndarray, "kept"], rows: np.ndarray | slice = slice(None)) -> Forecast:
    """What `regions` reads of a forecast, at some steps alone, which makes it quicker."""
    names = "trajectories", "spread", "velocities", "future_headings"
    kept = {name: own[rows][:, :, steps] for name in names if (own := getattr(forecast, name)) is not None}
    return dataclasses.replace(
        forecast,
        track_ids=tuple(np.array(forecast.track_ids, object)[rows]),
        probabilities=forecast.probabilities[rows],
        seconds=None if forecast.seconds is None else forecast.seconds[steps],
        **kept,
    )


def _negative_log_likelihood(
    forecast: Forecast, rows: Int[np.ndarray, "actors"], errors: Complex[np.ndarray, "actors modes steps"]
) -> Float[np.ndarray, "actors steps"]:
    """Of each true point, under the mixture of all modes' Laplace distributions, in nats."""
    assert forecast.scales is not None and forecast.headings is not None
    scales = forecast.scales[rows]
    angles = forecast.headings[rows, None, None]
    if forecast.spread is not None:  # its axes may turn with the path
        scales = regions.MEAN_ERROR * forecast.spread[rows, ..., :2]
        angles = forecast.spread[rows, ..., 2]
    along, across = np.moveaxis(np.maximum(scales, 1e-12), -1, 0)
    own = errors * np.exp(-1j * angles)
    weights = np.maximum(forecast.probabilities[rows, :, None], 1e-100)
    logs = np.log(weights / (4 * along * across)) - np.abs(own.real) / along - np.abs(own.imag) / across
    peak = logs.max(axis=1)
    return -peak - np.log(np.exp(logs - peak[:, None]).sum(axis=1))


def _mean_of_known(values: Float[np.ndarray, "actors steps"]) -> Float[np.ndarray, "actors"]:
    known = ~np.isnan(values)
    counts = known.sum(axis=1)
    return values.sum(axis=1, where=known) / np.where(counts, counts, np.nan)
