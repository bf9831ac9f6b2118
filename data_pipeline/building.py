"""A Scene from plain arrays, and the limits on the size of any scene."""

import dataclasses
import functools
import logging
import numbers
import os
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from data_pipeline import motion
from data_pipeline.errors import InputError
from data_pipeline.scene import AgentType, Category, DatasetSpec, Lanes, Polylines, Scene, Tracks
from data_pipeline.system import limits

UNNAMED = "scene"
FASTEST = 150.0  # m/s, of any road user
_TIME_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}

log = logging.getLogger("jaxmotion")


def make_scene(
    positions: ArrayLike,
    spec: DatasetSpec,
    *,
    focal: int = 0,
    scored: Iterable[int] = (),
    ego: int | None = None,
    ids: Sequence[str] | None = None,
    types: Sequence[str] | None = None,
    headings: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    sizes: ArrayLike | None = None,
    timestamps: ArrayLike | None = None,
    lanes: Sequence[ArrayLike] | Lanes | None = (),
    scene_id: str = UNNAMED,
) -> Scene:
    """A Scene from arrays.

    Args:
        positions: [tracks, steps, 2] in metres, NaN or masked where a track was not seen. The steps are the observed
            ones, and optionally the future ones.
        spec: the horizons, such as a Predictor's `spec`.
        focal: the row of the agent that is forecast and scored by default.
        scored: the rows of further agents that are scored, where the protocol scores several.
        ego: the row of the recording vehicle, if there is one.
        ids: a name for each track; by default its row.
        types: for each track a name such as `vehicle` or `pedestrian`; by default `unknown`.
        headings: [tracks, steps] in radians, anticlockwise from x; by default models take them from the motion.
        velocities: [tracks, steps, 2] in m/s, as a tracker gives them. A velocity or a heading that is NaN is fitted
            to the positions up to its step.
        sizes: length and width in metres, [tracks, 2] or [tracks, steps, 2], with NaN where they are unknown.
        timestamps: [steps] in seconds; by default evenly spaced.
        lanes: centrelines, each [points, 2] in the direction of travel.
        scene_id: the scene's name in forecasts and files.
    """
    steps = spec.observed_steps + spec.future_steps
    given = _array("positions", positions)
    if given.ndim != 3 or given.shape[1:] not in ((spec.observed_steps, 2), (steps, 2)):
        raise InputError(
            f"positions has the shape {given.shape}. Give [tracks, {spec.observed_steps}, 2], "
            f"or [tracks, {steps}, 2] with the future."
        )
    if (np.abs(given) > limits.COORDINATE).any():
        raise InputError(f"positions has a value beyond {limits.COORDINATE:g} m. Mark a missing one with NaN.")
    count, known = given.shape[:2]
    position = np.full((count, steps, 2), np.nan)
    position[:, :known] = np.where(np.isnan(given).any(axis=-1, keepdims=True), np.nan, given)
    focal = _row("focal", focal, count)
    ego = None if ego is None else _row("ego", ego, count)
    if np.isnan(position[focal, spec.observed_steps - 1, 0]):
        raise InputError(f"The focal track, row {focal}, has no position at the last observed step. Choose another.")

    times = np.arange(known) * spec.step_seconds if timestamps is None else _seconds(timestamps, known, spec)
    times = np.append(times, np.full(steps - known, np.nan))
    names = tuple(map(str, range(count) if ids is None else ids))
    if len(set(names)) != count or len(names) != count:
        raise InputError(f"ids must name each of the {count} tracks once.")
    category = np.full(count, Category.UNSCORED)
    category[_scored_rows(scored, count)] = Category.SCORED
    category[focal] = Category.FOCAL
    tracks = Tracks(names, position, _types(types, count), category)
    if headings is not None or velocities is not None:
        tracks = _with_motion(tracks, headings, velocities, times[:known], spec.observed_steps - 1)
    if sizes is not None:
        tracks = _with_sizes(tracks, _array("sizes", sizes), known)
    near = as_lanes(lanes).near(position[:, : spec.observed_steps])
    return check_scene(f"Scene {scene_id}", Scene(str(scene_id), spec, "", times, tracks, near, ego))


def check_scene(source: object, scene: Scene) -> Scene:
    lines = scene.lanes.centrelines
    fewer = "Keep those near the agents that you want to forecast."
    limits.require_at_most(source, len(scene.tracks.ids), limits.TRACKS, "tracks in a scene", fewer)
    limits.require_at_most(source, len(scene.agents()), limits.AGENTS, "agents at one time", fewer)
    limits.require_at_most(
        source, len(lines.points), limits.LANE_POINTS, "lane points in reach", "Space the points more widely."
    )
    limits.require_at_most(
        source, lines.metres.sum(), limits.LANE_METRES, "metres of lanes in reach", "Check their points."
    )
    return scene


def _array(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    try:
        array = np.array(values, float) if type(values) is np.ndarray else np.ma.array(values, float).filled(np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). Fill what is missing with NaN.") from None
    if shape not in (None, array.shape):
        raise InputError(f"{name} has the shape {array.shape}. Give {shape}, to go with positions.")
    return array


def _row(name: str, row: object, count: int) -> int:
    if not (isinstance(row, numbers.Real) and row in range(count)):
        raise InputError(f"{name} is {row!r}. Give a row of positions, from 0 to {count - 1}.")
    return int(row)  # type: ignore[call-overload]


def _scored_rows(scored: Iterable[int], count: int) -> list[int]:
    """From rows, or from a mask of the tracks."""
    if not isinstance(scored, Iterable):
        raise InputError(f"scored is {scored!r}. Give a list of rows of positions.")
    rows = list(scored)
    if rows and all(isinstance(row, bool | np.bool_) for row in rows):
        return np.flatnonzero(_array("scored", rows, (count,))).tolist()
    return [_row("An entry of scored", row, count) for row in rows]


def _seconds(timestamps: ArrayLike, steps: int, spec: DatasetSpec) -> np.ndarray:
    """Models go by the spec's step, so times that disagree with it are another unit or another clock."""
    if isinstance(timestamps, Iterable) and all(isinstance(t, np.datetime64 | np.timedelta64) for t in timestamps):
        dated = np.asarray(timestamps)
        timestamps = (dated - np.zeros((), dated.dtype)) / np.timedelta64(1, "s")
    times = _array("timestamps", timestamps, (steps,))
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError("timestamps must be finite, and rise from each step to the next. Give them as float64.")
    ratio = (times[-1] - times[0]) / (steps - 1) / spec.step_seconds if steps > 1 else 1
    for unit, factor in _TIME_UNITS.items():
        if 0.8 < ratio / factor < 1.25:
            _warn_once(f"timestamps seem to be {unit}, and are read as such. Give seconds.")
            return times / factor
    if not 0.7 < ratio < 1.4:
        fault = (
            f"timestamps are about {ratio * spec.step_seconds:.1g} s apart, and the spec has {spec.step_seconds:g} s."
        )
        cure = "Give seconds, and a DatasetSpec with your own step: any model can forecast such a scene."
        if not 0.2 < ratio < 5:
            raise InputError(f"{fault} {cure}")
        _warn_once(f"{fault} {cure}")
    return times


@functools.lru_cache(64)
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _types(types: Sequence[str] | None, count: int) -> np.ndarray:
    names = ["unknown"] * count if types is None else list(map(str, types))
    if len(names) != count or any(name.upper() not in AgentType.__members__ for name in names):
        raise InputError(
            f"types must give each of the {count} tracks one of: {', '.join(AgentType.__members__).lower()}."
        )
    return np.array([AgentType[name.upper()] for name in names])


def _with_motion(
    tracks: Tracks, headings: ArrayLike | None, velocities: ArrayLike | None, times: np.ndarray, now: int
) -> Tracks:
    """Models that read headings read velocities too, so those are fitted where they are not given."""
    count, known = len(tracks.ids), len(times)
    present = tracks.present[:, :known]
    velocity = np.full((count, known), motion.BLANK)
    if velocities is not None:
        velocity = motion.as_complex(_array("velocities", velocities, (count, known, 2)))
        if (np.abs(velocity[present]) > 10 * FASTEST).any():
            raise InputError(f"velocities has a speed beyond {10 * FASTEST:g} m/s. Mark a missing one with NaN.")
    if (blank := np.isnan(velocity) & present).any():
        fitted = motion.fitted_velocities(motion.as_complex(tracks.position[:, :known]), times, now)
        velocity = np.where(blank, fitted.round(9), velocity)  # the same digits with and without a future
    velocity = np.where(present, velocity, motion.BLANK)
    unknown_future = ((0, 0), (0, tracks.present.shape[1] - known))
    heading = None
    if headings is not None:
        heading = np.where(present, _array("headings", headings, (count, known)), np.nan)
        if np.isinf(heading).any():
            raise InputError("headings has an infinite value. Give radians, and mark a missing one with NaN.")
        if np.isnan(heading[present]).any():
            heading = np.where(present, motion.filled_headings(heading, velocity, now), np.nan)
        heading = np.pad(heading, unknown_future, constant_values=np.nan)
    velocity = np.pad(velocity, unknown_future, constant_values=motion.BLANK)
    return dataclasses.replace(tracks, heading=heading, velocity=motion.as_points(velocity))


def _with_sizes(tracks: Tracks, given: np.ndarray, known: int) -> Tracks:
    count = len(tracks.ids)
    if given.shape not in ((count, 2), (count, known, 2)):
        raise InputError(f"sizes has the shape {given.shape}. Give {(count, 2)} or {(count, known, 2)}.")
    if ((given <= 0) | (given > limits.COORDINATE)).any():
        raise InputError("sizes must be positive lengths and widths in metres. Mark an unknown one with NaN.")
    size = np.full(tracks.position.shape, np.nan)
    size[:, :known] = given.reshape(count, -1, 2)
    size[~tracks.present | np.isnan(size).any(axis=-1)] = np.nan
    return dataclasses.replace(tracks, size=size)


def as_lanes(lanes: Sequence[ArrayLike] | Lanes | None) -> Lanes:
    if isinstance(lanes, Lanes):
        return lanes
    if isinstance(lanes, str | bytes | os.PathLike) or not isinstance(lanes, Iterable | None):
        raise InputError(
            f"lanes is {lanes!r:.200}. Give a list of centrelines, each [points, 2]. A map's file goes to "
            "read_scenes(tracks, lanes=FILE) or to a Predictor's stream(lanes=FILE)."
        )
    lines = []
    for number, lane in enumerate(() if lanes is None else lanes):
        try:
            lines.append(limits.checked_line(lane))
        except (TypeError, ValueError) as error:
            raise InputError(f"lanes[{number}] is not usable {error}.") from None
    return Lanes(np.arange(len(lines)), Polylines.of(lines), np.zeros((len(lines), 4), int), np.zeros((0, 3), int))
