"""Holds a stream's frames against how clocks run and road users move, and names the likely cause of a mismatch."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from data_pipeline import motion
from data_pipeline.readers.tables.detections import Notice
from data_pipeline.readers.tables.rows import Rows
from data_pipeline.scene import LANE_REACH, Scene

RECENT = 4  # frames whose times are compared
_SLOW = 0.999  # seconds between frames, as frame numbers have it
_FASTEST = 100.0  # m/s
_JUMP = 3.0  # metres from where a track was going
_HARDEST = 10.0  # m/s² of braking


def of_clock(times: Sequence[float]) -> Iterator[Notice]:
    """`times` are those of the latest frames, in the order in which they came."""
    waits = np.diff(times)
    place = f"Frame at {times[-1]} s"
    if len(times) >= RECENT - 1 and (waits[-2:] >= _SLOW).all():
        yield Notice(
            "unit of time",
            f"{place}: frames come {waits[-1]:g} s apart. If times are frame numbers or milliseconds, give seconds.",
        )
    elif len(waits) and waits[-1] >= _SLOW and not (waits[:-1] >= _SLOW).any() and len(times) > 2:
        yield Notice("clock", f"{place}: the clock has jumped {waits[-1]:g} s ahead, or frames were lost.")


def of_repeats(old: Rows, new: Rows, times: Sequence[float]) -> Iterator[Notice]:
    """`old` are the rows that the new ones replace, as they are of the same tracks and time."""
    if len(old.time) and len(times) > 2 and times[-1] == times[-3]:
        again = new.points[np.isin(new.track, old.track)]
        if not np.array_equal(np.sort(old.points, axis=0), np.sort(again, axis=0)):
            yield Notice(
                "clock stands",
                f"Frame at {times[-1]} s: tracks move while the time stands still. If it passed through float32, give "
                "seconds since your program began.",
            )


def of_motion(scene: Scene) -> Iterator[Notice]:
    """Compares each track's last move with its moves before."""
    if scene.now < 2:
        return
    step = scene.spec.step_seconds
    moves = np.diff(motion.as_complex(scene.past[:, -3:]), axis=1)
    place = f"Frame at {scene.timestamps[scene.now]} s"
    too_fast = (np.abs(moves) > _FASTEST * step).all(axis=1)
    for track in np.flatnonzero(too_fast):
        yield Notice(
            "speed",
            f"{place}: track {scene.tracks.ids[track]} moves at {abs(moves[track, 1]) / step:,.0f} m/s. "
            "Give metres and seconds.",
        )
    jumps = np.abs(moves[:, 1] - moves[:, 0])
    for track in np.flatnonzero((jumps > _JUMP + _HARDEST * step**2) & ~too_fast):
        yield Notice(
            "jump",
            f"{place}: track {scene.tracks.ids[track]} jumps by {jumps[track]:,.1f} m, so its forecast may be far off. "
            "If its id passed to another road user, give that one a new id.",
        )


def of_place(scene: Scene, new: Collection[str]) -> Iterator[Notice]:
    """For a stream with a map: the new tracks that have no lane in reach."""
    lines = scene.lanes.centrelines
    for track in scene.agents():
        name = scene.tracks.ids[track]
        if name in new and not (len(lines.lengths) and len(lines.near(scene.past[track : track + 1, -1:]))):
            yield Notice(
                "off the map",
                f"Frame at {scene.timestamps[scene.now]} s: track {name} is over {LANE_REACH:.0f} m from every lane. "
                "Give the tracks and the map in one frame.",
            )
