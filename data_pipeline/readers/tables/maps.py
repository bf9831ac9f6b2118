"""Each recording's map from --lanes: a table of centrelines, or a Lanelet2 map."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

from data_pipeline.errors import InputError
from data_pipeline.readers import lanelet2, utm
from data_pipeline.readers.lanelet2 import LaneletMap as Map
from data_pipeline.readers.tables import frames
from data_pipeline.readers.tables.lane_table import LaneTable, read_lanes
from data_pipeline.readers.tables.options import TableOptions
from data_pipeline.readers.tables.rows import Recording
from data_pipeline.readers.tables.track_columns import DEGREES, PIXELS
from data_pipeline.scene import Lanes, Polylines, Scene


def read_maps(recordings: Sequence[Recording], options: TableOptions) -> dict[str, Map]:
    """By the recording's name."""
    return read_maps_for({recording.name: recording.reading.frame for recording in recordings}, options.lanes)


def read_maps_for(frame_of: Mapping[str, frames.Frame], path: Path | None) -> dict[str, Map]:
    """A table of lanes is in its tracks' unit and axes, unless its columns name a unit."""
    if path is None:
        return dict.fromkeys(frame_of, bare(Lanes.empty()))
    if lanelet2.recognises(path):
        return {name: lanelet2.load_map(path, frame.origin, frame.utm_origin) for name, frame in frame_of.items()}
    return _maps_of_table(frame_of, path, read_lanes(path))


def _maps_of_table(frame_of: Mapping[str, frames.Frame], path: Path, table: LaneTable) -> dict[str, Map]:
    lanes, unit, _ = table

    @functools.cache
    def in_metres(scene: str | None, frame: frames.Frame) -> Map:
        if unit == DEGREES and not frame.origin and frame.utm_origin:
            near = lanes[scene].centrelines.points[0, ::-1]
            frame = dataclasses.replace(frame, origin=utm.in_degrees(frame.utm_origin, near))
        if unit == DEGREES and not frame.origin:
            raise InputError(f"{path} is in degrees. Say where the tracks' x and y are zero, as --origin LAT,LON.")
        own = frame if unit is None or unit == PIXELS else dataclasses.replace(frame, unit=unit)
        lines = lanes[scene].centrelines
        lines = Polylines(own.to_metres(path, lines.points), lines.lengths)
        return bare(dataclasses.replace(lanes[scene], centrelines=lines))

    for name in frame_of:
        if None not in lanes and name not in lanes:
            raise InputError(f"{path} has no lane for the scene {name}. Add its lanes.")
    return {name: in_metres(name if name in lanes else None, frame) for name, frame in frame_of.items()}


def read_whole_map(path: Path, origin: tuple[float, float] | None) -> tuple[Map, list[str]]:
    """For a stream's frames. It also gives what the file calls each lane."""
    frame_of = {"stream": frames.Frame(origin=origin)}
    if lanelet2.recognises(path):
        (whole,) = read_maps_for(frame_of, path).values()
        return whole, [*map(str, whole.lanes.ids)]
    table = read_lanes(path)
    (whole,) = _maps_of_table(frame_of, path, table).values()
    return whole, [table.names[lane] for lane in whole.lanes.ids]


def with_lines(scene: Scene, whole: Map) -> Scene:
    """With the map's boundaries, crossings and stop lines that lie near."""
    lines = {name: getattr(whole, name) for name in ("boundaries", "crossings", "stop_lines")}
    return dataclasses.replace(
        scene, **{name: own.take(own.near(scene.past)) for name, own in lines.items() if len(own.lengths)}
    )


def bare(lanes: Lanes) -> Map:
    return Map(lanes, Polylines.of(), Polylines.of(), Polylines.of())
