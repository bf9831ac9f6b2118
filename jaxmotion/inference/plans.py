"""Futures that the caller gives: checked, and taken from the map frame into a graph's rows and frames."""

from collections.abc import Mapping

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
    present = {scene.tracks.ids[track]: track for track in scene.agents()}
    shape = clock.future_steps, 2
    plans = {}
    for track, points in given.items():
        place = f"Scene {scene.id}: given[{track!r}]"
        if str(track) not in present:
            raise InputError(f"{place} is no track that is present now. Give one of: {', '.join([*present][:10])}.")
        try:
            future: np.ndarray = np.ma.array(points, float).filled(np.nan)
        except (TypeError, ValueError, OverflowError):
            future = np.zeros(0)
        if future.shape != shape or not np.isfinite(future).all():
            raise InputError(f"{place} is not a whole future. Give finite numbers of the shape {list(shape)}.")
        moves = np.hypot(*np.diff(future, axis=0, prepend=scene.past[present[str(track)], -1:]).T)
        step = int(np.argmax(moves > FASTEST * clock.step_seconds))
        if moves[step] > FASTEST * clock.step_seconds:
            if not step:
                raise InputError(f"{place} starts {moves[0]:,.0f} m from the track. Give metres in the map frame.")
            raise InputError(
                f"{place} jumps by {moves[step]:,.3g} m at its point {step}. "
                "If the plan ends sooner, repeat its last point in place of padding."
            )
        plans[str(track)] = future
    return plans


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
