"""Lanes that may be hundreds of metres long, cut into linked pieces that keep their lane's ID."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from data_pipeline.readers import lane_shapes
from data_pipeline.scene import Lanes, LaneType, Link, Polylines, Turn

_LONGEST_PIECE = 30.0  # metres: models describe a lane by a few points


class Neighbour(NamedTuple):
    """A lane beside another, with the first and the last point of each between which they are side by side."""

    side: Link
    id: int
    own_points: tuple[int, int] | None  # None for the whole lane
    its_points: tuple[int, int] | None


class LongLane(NamedTuple):
    """What a map says of a lane. It may refer to lanes beyond the map's edge."""

    id: int
    in_intersection: bool
    controlled: bool
    type: LaneType
    speed_limit: float  # m/s, or NaN
    entries: Sequence[int]
    exits: Sequence[int]
    neighbours: Sequence[Neighbour]


def in_pieces(lanes: Sequence[LongLane], lines: Polylines, lights: Int[np.ndarray, "lanes observed"] | None) -> Lanes:
    """`lines` are the lanes' centrelines, and `lights` their Light at each observed step."""
    if not lanes:
        return Lanes.empty()
    pieces = np.maximum(np.ceil(lines.metres / _LONGEST_PIECE), 1).astype(int)
    lane = np.repeat(np.arange(len(lanes)), pieces)
    centrelines = _cut(lines, pieces)
    links = np.array(sorted(set(_links(lanes, lines.lengths.tolist(), pieces.tolist()))), int).reshape(-1, 3)
    marked, controlled, types = np.array([(each.in_intersection, each.controlled, each.type) for each in lanes])[lane].T
    # Some maps mark no lane, though they have intersections.
    in_intersection = (marked > 0) | lane_shapes.conflicts(centrelines, links)
    turns = np.where(in_intersection, lane_shapes.turns(lane_shapes.evenly_spaced(lines))[lane], Turn.NONE)
    return Lanes(
        ids=np.array([each.id for each in lanes])[lane],
        centrelines=centrelines,
        attributes=np.column_stack([in_intersection, turns, controlled, types]),
        links=links,
        speed_limits=np.array([each.speed_limit for each in lanes])[lane],
        lights=None if lights is None else lights[lane],
    )


def _cut(lines: Polylines, pieces: Int[np.ndarray, "lines"]) -> Polylines:
    """Each line into this many equal pieces, with evenly spaced points."""
    segments = np.maximum(np.ceil(lines.metres / pieces / lane_shapes.SPACING), 1).astype(int)  # of each piece
    even = lines.resampled(pieces * segments + 1)
    starts = [
        start + piece * length
        for start, count, length in zip(even.starts, pieces, segments, strict=True)
        for piece in range(count)
    ]
    lengths = np.repeat(segments + 1, pieces)
    shift = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return Polylines(even.points[shift + np.arange(len(shift))], lengths)


def _links(lanes: Sequence[LongLane], points: list[int], pieces: list[int]) -> Iterator[tuple[int, int, Link]]:
    """Between pieces, given how many points and pieces each lane has."""
    row = {lane.id: number for number, lane in enumerate(lanes)}
    first = [0, *itertools.accumulate(pieces)]

    def piece_at(lane: int, point: float) -> int:
        share = point / (points[lane] - 1)
        return first[lane] + min(max(int(share * pieces[lane]), 0), pieces[lane] - 1)

    for number, lane in enumerate(lanes):
        last = first[number + 1] - 1
        yield from ((piece, piece + 1, Link.SUCCESSOR) for piece in range(first[number], last))
        yield from ((last, first[row[later]], Link.SUCCESSOR) for later in lane.exits if later in row)
        entries = (first[row[earlier] + 1] - 1 for earlier in lane.entries if earlier in row)
        yield from ((entry, first[number], Link.SUCCESSOR) for entry in entries)
        for beside in (neighbour for neighbour in lane.neighbours if neighbour.id in row):
            own_start, own_end = beside.own_points or (0, points[number] - 1)
            own = range(piece_at(number, own_start), piece_at(number, own_end) + 1)
            start, end = beside.its_points or (0, points[row[beside.id]] - 1)
            stride = (end - start) / max(len(own), 1)
            for count, piece in enumerate(own):
                yield piece, piece_at(row[beside.id], start + (count + 0.5) * stride), beside.side
