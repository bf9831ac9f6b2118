"""Futures that the caller gives: checked, and taken from the map frame into a graph's rows and frames."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from data_pipeline.building import FASTEST
from data_pipeline.errors import InputError
from data_pipeline.graphs import geometry
from data_pipeline.graphs.base import Frames, Plans
from data_pipeline.scene import DatasetSpec, Scene

Given = Mapping[str, ArrayLike]


def checked_plans(scene: Scene, given: Given | None, clock: DatasetSpec) -> dict[str, np.ndarray]:
    """By track ID, each [future steps, 2] on this clock."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"given is a {type(given).__name__}. Give each plan under its track's ID: {{'ego': plan}}.")
    shape = clock.future_steps, 2
    plans = {}
    for track, points in given.items():
        place = f"Scene {scene.id}: given[{track!r}]"
        start = scene.past[_present_track(scene, track, place), -1]
        future = _as_floats(points)
        if future.shape != shape or not np.isfinite(future).all():
            raise InputError(f"{place} is not a whole future. Give finite numbers of the shape {list(shape)}.")
        _require_no_jump(start, future[None], clock, [place])
        plans[str(track)] = future
    return plans


def checked_candidates(scene: Scene, agent: str, plans: ArrayLike, clock: DatasetSpec) -> tuple[int, np.ndarray]:
    """The agent's row in the scene's tracks, and its plans as [plans, future steps, 2] on this clock."""
    track = _present_track(scene, agent, f"Scene {scene.id}: the agent {agent!r:.60}")
    futures = _as_floats(plans)
    if futures.shape[1:] != (clock.future_steps, 2) or not len(futures):
        found = f"has the shape {list(futures.shape)}" if futures.size else "is empty, ragged or not numbers"
        raise InputError(
            f"Scene {scene.id}: plans {found}. Give [plans, {clock.future_steps}, 2], with a point every "
            f"{clock.step_seconds:g} s after the present. One plan is [plan], and shorter ones need `horizon`."
        )
    places = [f"Scene {scene.id}: plans[{number}]" for number in range(len(futures))]
    if not (finite := np.isfinite(futures).all(axis=(1, 2))).all():
        raise InputError(f"{places[finite.argmin()]} is not finite. If it ends sooner, repeat its last point.")
    _require_no_jump(scene.past[track, -1], futures, clock, places)
    return track, futures


def _present_track(scene: Scene, name: object, place: str) -> int:
    present = {scene.tracks.ids[track]: track for track in scene.agents().tolist()}
    if str(name) not in present:
        raise InputError(f"{place} is no track that is present now. Give one of: {', '.join([*present][:10])}.")
    return present[str(name)]


def _as_floats(points: ArrayLike) -> np.ndarray:
    """Empty if they are no array of numbers."""
    try:
        return np.ma.array(points, float).filled(np.nan)
    except (TypeError, ValueError, OverflowError):
        return np.zeros(0)


def _require_no_jump(start: np.ndarray, futures: np.ndarray, clock: DatasetSpec, places: Sequence[str]) -> None:
    moves = np.hypot(*np.diff(np.insert(futures, 0, start, axis=1), axis=1).T).T
    for plan, step in np.argwhere(moves > FASTEST * clock.step_seconds)[:1]:
        place, move = places[plan], moves[plan, step]
        if not step:
            raise InputError(f"{place} starts {move:,.0f} m from the track. Give metres in the map frame.")
        raise InputError(
            f"{place} jumps by {move:,.3g} m at its point {step}. "
            "If the plan ends sooner, repeat its last point in place of padding."
        )


def as_plans(scene: Scene, frames: Frames, plans: Mapping[str, np.ndarray]) -> Plans:
    """From what `checked_plans` gives."""
    rows = {scene.tracks.ids[track]: row for row, track in enumerate(frames.tracks)}
    return {
        rows[track]: geometry.as_features(
            (geometry.as_complex(future) - frames.origin[rows[track]]) * frames.axis[rows[track]].conj()
        )
        for track, future in plans.items()
        if track in rows  # a builder without a row for it takes no plans, and says so
    }
