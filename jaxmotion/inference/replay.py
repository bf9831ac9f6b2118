"""Feeds a bag's TrackedObjects to a stream, and writes its forecasts to another bag, a message at a time."""

import logging
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from data_pipeline.errors import InputError
from data_pipeline.formats import bags
from data_pipeline.readers.tables import autoware
from data_pipeline.readers.tables.autoware import TrackedFrame
from data_pipeline.system.files import PathLike
from jaxmotion.inference import ros_messages
from jaxmotion.inference.sizes import latest_sizes
from jaxmotion.inference.stream import Stream

OBJECTS = bags.Topic("/perception/object_recognition/objects", autoware.PREDICTED_TYPE)
MARKERS = bags.Topic("/jaxmotion/markers", ros_messages.MARKERS_TYPE)

log = logging.getLogger(__name__)


class Replayed(NamedTuple):
    """Numbers of messages."""

    answered: int
    late: int  # older than one before them, so they only joined the past
    refused: int


def replay(stream: Stream, frames: Iterable[TrackedFrame], out: PathLike, worlds: bool = False) -> Replayed:
    """A frame that the stream refuses is left out with a warning. If no object is left, nothing is written."""
    answered = late = refused = objects = 0
    with bags.writing(out, autoware.typestore(), (OBJECTS, MARKERS)) as write:
        for number, frame in enumerate(frames, 1):
            try:
                if frame.time < 0:
                    raise InputError(f"Its stamp is {frame.time} s. A bag's times start at 0.")
                forecast = stream.update(frame.time, frame.detections)
            except InputError as error:
                refused += 1
                log.warning("Message %d is left out: %s", number, error)
                continue
            if frame.time < stream.time:
                late += 1
                continue
            if worlds and forecast.track_ids:
                forecast = forecast.require_worlds()
            tracked = _tracked(frame, forecast.track_ids)
            header = frame.message.header
            predicted = ros_messages.predicted_objects(header, tracked, forecast, stream.spec.step_seconds)
            scene = stream.scene
            sizes = dict(zip(scene.tracks.ids, latest_sizes(scene).tolist(), strict=True)) if scene else {}
            nanoseconds = header.stamp.sec * 10**9 + header.stamp.nanosec
            write(OBJECTS, nanoseconds, predicted)
            write(MARKERS, nanoseconds, ros_messages.markers(predicted, [sizes[track] for track in tracked]))
            answered += 1
            objects += len(tracked)
        if not objects:
            cure = "See the warnings above." if refused or stream.warnings else "Check the bag, and --topic."
            raise InputError(f"No object was forecast, so {out} is not written. {cure}")
    return Replayed(answered, late, refused)


def _tracked(frame: TrackedFrame, forecast_ids: tuple[str, ...]) -> dict[str, Any]:
    """The frame's objects by ID, without those that the stream has dropped."""
    found: dict[str, Any] = {}
    for detection, own in zip(frame.detections, frame.message.objects, strict=True):
        if detection["id"] in forecast_ids and math.isfinite(detection["x"] + detection["y"]):
            found.setdefault(detection["id"], own)
    return found
