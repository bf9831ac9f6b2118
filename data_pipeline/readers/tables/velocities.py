"""A tracker's velocities in a table. They are used only if they agree with the positions."""

import collections
import logging
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from data_pipeline.errors import InputError
from data_pipeline.formats.table import Table
from data_pipeline.readers.tables import physics
from data_pipeline.readers.tables.frames import Frame
from data_pipeline.readers.tables.options import TableOptions
from data_pipeline.readers.tables.rows import Recording, Rows
from data_pipeline.readers.tables.track_columns import SPEEDS, speed_unit

_AXES = ("vx", "vy")
_STRETCH = 1.0  # seconds over which a velocity is compared with the motion
_SLOWEST = 0.5  # m/s, below which a stretch tells nothing
_TOLERANCE = 0.25  # of the speed
_DOUBTFUL = 0.3  # of the stretches; under half, since a fault may leave the velocities on one road right
_FEWEST = 5  # stretches that disagree, if they are a smaller share and one cause explains them
_CAUSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # what would mend them, as complex numbers
    "They seem to be km/h: end their names with _kmh.": lambda velocity: velocity * SPEEDS["kmh"],
    "They seem to be miles an hour: end their names with _mph.": lambda velocity: velocity * SPEEDS["mph"],
    "The sign of vy seems to be wrong.": np.conj,
    "The two seem to be swapped.": lambda velocity: 1j * velocity.conj(),
}

log = logging.getLogger("jaxmotion")


def read(table: Table, frame: Frame, options: TableOptions) -> Float[np.ndarray, "rows 2"] | None:
    """In m/s along the table's own axes. Unusable columns are a fault only if --columns names them."""
    found = [axis for axis in _AXES if axis in table]
    if not found:
        return None
    try:
        if len(found) == 1:
            raise InputError(f"{table.path} has only one column of velocities. Name both: --columns vx=NAME,vy=NAME.")
        default = 1.0 if isinstance(frame.unit, str) else frame.unit
        return table.points(*_AXES, blank=True) * [speed_unit(table.names[axis]) or default for axis in _AXES]
    except InputError as error:
        if any(options.chosen().get(axis) for axis in _AXES):
            raise
        log.warning("%s The velocities are not used.", error)
        return None


def without_doubtful(recordings: Sequence[Recording]) -> list[Recording]:
    """The recordings, which are in metres, less the velocities of each file in which they contradict the positions."""
    stretches = collections.defaultdict(list)
    for recording in recordings:
        if recording.rows.velocity is not None:
            stretches[recording.reading.path].append(_stretches(recording.rows, recording.rows.velocity))
    doubts = {path: doubt for path, own in stretches.items() if (doubt := _doubt(*np.hstack(own)))}
    physics.warn([f"{path}: {doubt}" for path, doubt in doubts.items()], "files with such velocities")
    return [
        each._replace(rows=each.rows._replace(velocity=None)) if each.reading.path in doubts else each
        for each in recordings
    ]


def _stretches(rows: Rows, velocity: np.ndarray) -> np.ndarray:
    """For each stretch of a track: its mean recorded velocity, that of its positions, and what their noise explains."""
    order = np.argsort(rows.track, kind="stable")
    order = order[~np.isnan(velocity[order]).any(axis=1)]
    if len(order) < 3:
        return np.zeros((3, 0), complex)
    time = rows.time[order]
    track = rows.track[order]
    points = rows.points[order] @ [1, 1j]
    recorded = velocity[order] @ [1, 1j]
    waits = np.diff(time)
    way = np.append(0, np.cumsum(waits * (recorded[:-1] + recorded[1:]) / 2))
    starts = (np.diff(track, prepend=-1) != 0) | (np.diff((time - rows.time[0]) // _STRETCH, prepend=-1) != 0)
    marks = np.flatnonzero(starts | (np.diff(track, append=-1) != 0))
    first, last = marks[:-1], marks[1:]
    seconds = time[last] - time[first]
    kept = (track[first] == track[last]) & (seconds > _STRETCH / 4) & (seconds < 3 * _STRETCH)
    first, last, seconds = first[kept], last[kept], seconds[kept]
    even = (track[:-2] == track[2:]) & (abs(np.diff(waits)) < waits[1:] / 4)
    jitter = 2 * np.median(abs(np.diff(points, 2))[even]) if even.any() else 0
    return np.stack([way[last] - way[first], points[last] - points[first], np.full(len(first), jitter)]) / seconds


def _doubt(recorded: np.ndarray, moved: np.ndarray, noise: np.ndarray) -> str | None:
    telling = np.maximum(abs(recorded), abs(moved)) > _SLOWEST + abs(noise)

    def disagreeing(velocity: np.ndarray) -> int:
        allowed = _TOLERANCE * np.maximum(abs(velocity), abs(moved)) + abs(noise)
        return int((telling & (abs(velocity - moved) > allowed)).sum())

    count = disagreeing(recorded)
    cause = next((cause for cause, mend in _CAUSES.items() if disagreeing(mend(recorded)) < count / 4), None)
    if count <= _DOUBTFUL * telling.sum() and not (cause and count >= _FEWEST):
        return None
    cause = cause or "They must lie along the positions' axes, in their unit a second. Check --rate too."
    return (
        f"the velocities disagree with the positions in {count / telling.sum():.0%} of the moves, so they are not "
        f"used. {cause} With --columns vx=,vy= they are not read."
    )
