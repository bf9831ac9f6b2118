"""Holds what was read against how road users move, and warns with the likely cause and its flag."""

import collections
import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from data_pipeline.readers.tables.motion import MOVING, Motion
from data_pipeline.readers.tables.rows import Reading, Recording
from data_pipeline.readers.tables.sampling import longest_interval
from data_pipeline.readers.tables.track_columns import METRES
from data_pipeline.scene import LANE_REACH, AgentType, Lanes

# In m/s: what is usual, what hardly any crowd or stream of them has as its median, and what none reaches.
_SPEEDS = {AgentType.PEDESTRIAN: (1.3, 3.8, 15.0), AgentType.CYCLIST: (4.0, 12.0, 30.0)}
_OTHER_SPEEDS = (10.0, 55.0, 100.0)
_FEWEST = 5  # moves that a judgement needs
_MANY = 200  # moves, which a few cyclists who are labelled as pedestrians don't reach
_ASKEW = np.radians(35)
_TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # what would mend the headings
    "They seem to be bearings, clockwise from north: give --compass.": lambda h: np.pi / 2 - h,
    "They seem to be bearings, with a y that points down: give --compass and --y-down.": lambda h: h - np.pi / 2,
    "They seem to be degrees: give --heading-degrees.": np.radians,
    "They seem to turn from x away from y: change their sign.": np.negative,
    "They seem to point backwards: add half a turn.": lambda h: h + np.pi,
}
_COMPASS_TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "They seem to be no bearings: drop --compass.": lambda h: np.pi / 2 - h,
    "The y axis seems to point the other way: see --y-down.": np.negative,
}
_SHOWN = 3  # files that get one kind of warning
_LANE_CHECKS = 50  # recordings
_NEAR_LANE = 20.0  # metres

log = logging.getLogger("jaxmotion")


def check_tracks(recordings: Sequence[Recording], step: float) -> Motion:
    """File by file, since a unit or a convention is a file's."""
    files = collections.defaultdict(list)
    for recording in recordings:
        files[recording.reading.path].append(recording)
    warnings = collections.defaultdict[str, list[str]](list)
    motions = []
    for path, own in files.items():
        parts = []
        jumps = []
        for recording in own:
            by_track = np.argsort(recording.rows.track, kind="stable")
            parts.append(Motion.of(recording.rows, by_track))
            jumps += _jumps(recording, by_track)
        motions.append(motion := Motion.join(parts))
        reading = own[0].reading
        speeds = next(_speeds(motion, reading), None)
        twice = [message for alternates, message in jumps if alternates or not speeds]
        found = {
            "IDs": twice and f"{twice[0]}{f' So it is in {len(twice) - 1} more recordings.' * (len(twice) > 1)}",
            "speeds": not twice and (speeds or _lengths(motion)),
            "headings": _headings(motion, reading),
            "rates": _rates(motion, step),
        }
        for kind, message in found.items():
            warnings[kind] += [f"{path}: {message}"] if message else []
    for kind, messages in warnings.items():
        warn(messages, f"files with such {kind}")
    return Motion.join(motions)


def check_lanes(source: object, recordings: Sequence[Recording], lanes_of: Callable[[Recording], Lanes]) -> None:
    messages = []
    for recording in recordings[:: -(-len(recordings) // _LANE_CHECKS)]:
        points = recording.rows.points[:: -(-len(recording.rows.points) // 32)]
        distances = _distances(points, lanes_of(recording))
        if distances.min() > _NEAR_LANE or np.median(distances) > LANE_REACH:
            messages.append(
                f"{source}: the lanes lie {np.median(distances):,.0f} m from the tracks of {recording.name}, and a "
                f"scene keeps those within {LANE_REACH:.0f} m. Give both in one frame, or see --unit and --origin."
            )
    warn(messages, "recordings far from their lanes")


def warn(messages: list[str], what: str) -> None:
    for message in messages[:_SHOWN]:
        log.warning("%s", message)
    if len(messages) > _SHOWN:
        log.warning("There are %d more %s.", len(messages) - _SHOWN, what)


def _speeds(motion: Motion, reading: Reading) -> Iterator[str]:
    rate = "If the times have another unit, give --rate."
    for kind in map(AgentType, np.unique(motion.type)):
        usual, brisk, top = _SPEEDS.get(kind, _OTHER_SPEEDS)
        speeds = motion.speed[(motion.type == kind) & (motion.speed > MOVING)]
        if len(speeds) < _FEWEST:
            continue
        median = float(np.median(speeds))
        telling = len(speeds) >= _MANY or (motion.type == kind).all()
        if median > (brisk if telling and not reading.unit_is_known else top):
            units = {unit: median * METRES[unit] for unit in ("ft", "cm", "mm") if reading.frame.unit == 1}
            likely = [
                f"--unit {unit} makes that {speed:.1f} m/s"
                for unit, speed in units.items()
                if usual / 12 < speed < brisk
            ]
            unit = "; ".join([*likely, "for pixels, give the metres per pixel as --unit"])
            who = "tracks" if kind == AgentType.UNKNOWN else f"tracks of the type {kind.name.lower()}"
            yield f"{who} move at {median:,.1f} m/s, too fast. The positions may have another unit: {unit}. {rate}"
    if len(motion.speed) and not motion.speed.any():
        yield "nothing moves: every track stays at one position. Check which columns are x and y, as in --columns."
    if len(motion.speed) >= _FEWEST and (top := motion.speed.max()) < MOVING / 2:
        yield f"no track is faster than {top:.2g} m/s. If the positions aren't metres, give --unit. {rate}"


def _lengths(motion: Motion) -> str | None:
    lengths = motion.track_length[(motion.track_type == AgentType.VEHICLE) & (motion.track_length > 0)]
    if len(lengths) and not 1.8 < (median := np.median(lengths)) < 40:
        return f"its vehicles are {median:.3g} m long. If it has another unit than was assumed, give --unit."
    return None


def _headings(motion: Motion, reading: Reading) -> str | None:
    telling = (motion.speed > 1) & ~np.isnan(motion.heading)
    heading = motion.heading[telling]
    direction = motion.direction[telling]

    def askew(headings: np.ndarray, share: float = 0.7) -> float:
        """Above the median, since a fault may leave the headings on one road right."""
        return float(np.quantile(np.abs((headings - direction + np.pi) % (2 * np.pi) - np.pi), share))

    if len(heading) < _FEWEST or (angle := askew(heading)) < _ASKEW:
        return None
    turns = _COMPASS_TURNS if reading.compass else _TURNS
    cause = next((cause for cause, turn in turns.items() if askew(turn(heading)) < _ASKEW / 2), None)
    if cause is None and askew(heading, 0.5) < _ASKEW:  # a tracker's noise
        return None
    cause = cause or "See --compass, --heading-degrees and --y-down."
    return (
        f"the headings and the motion disagree, by {np.degrees(angle):.0f} degrees. {cause} "
        "With --columns heading= they are not read."
    )


def _rates(motion: Motion, step: float) -> str | None:
    if count := int((motion.track_interval > longest_interval(step)).sum()):
        return (
            f"{count:,} track(s) have rows over {longest_interval(step):.1f} s apart, so they are seen only where "
            "a row meets a step. A longer --step takes them in."
        )
    return None


def _jumps(recording: Recording, by_track: np.ndarray) -> list[tuple[bool, str]]:
    """An ID that goes to and fro between two road users, or else one that leaps from one to another."""
    rows = recording.rows
    track = rows.track[by_track]
    waits = np.diff(rows.time[by_track])
    distances = np.hypot(*(np.diff(axis[by_track]) for axis in rows.points.T))
    quick = (np.diff(track) == 0) & (distances > 2) & (distances > 25 * waits)
    turns = np.flatnonzero(quick[:-1] & quick[1:])
    onward = np.hypot(*(rows.points[by_track[turns + 2]] - rows.points[by_track[turns]]).T)
    turns = turns[onward < (distances[turns] + distances[turns + 1]) / 2]
    counts = np.bincount(track[turns], minlength=len(recording.ids))
    found = turns[(counts >= np.maximum(2 * _FEWEST, np.bincount(track) / 4))[track[turns]]]
    alternates = bool(len(found))
    if not alternates:
        found = np.flatnonzero(quick & (distances > 30 + 1.5 * _OTHER_SPEEDS[-1] * waits))
    if not len(found):
        return []
    move = found[0]
    message = (
        f"{len(np.unique(track[found])):,} ID(s) of {recording.name} are in two places at once: "
        f"{recording.ids[track[move]]} moves {distances[move]:,.1f} m in {waits[move]:.3g} s, at "
        f"{rows.time[by_track[move]]:.3f} s. Give each road user its own ID, or if the table holds several recordings, "
        "name their column: --columns scene=NAME."
    )
    return [(alternates, message)]


def _distances(points: np.ndarray, lanes: Lanes) -> np.ndarray:
    """From each point to the nearest centreline."""
    lines = lanes.centrelines
    corners = lines.points @ [1, 1j]
    starts = np.delete(np.arange(len(corners)), lines.starts + lines.lengths - 1)
    vectors = corners[starts + 1] - corners[starts]
    distances = []
    for point in points @ [1, 1j]:
        offsets = point - corners[starts]
        along = np.clip((offsets * vectors.conj()).real / np.maximum(abs(vectors) ** 2, 1e-12), 0, 1)
        distances.append(abs(offsets - along * vectors).min(initial=np.inf))
    return np.array(distances)
