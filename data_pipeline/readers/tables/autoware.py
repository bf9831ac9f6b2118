"""Autoware's TrackedObjects in a ROS 2 bag, as a tracker's frames or as a table."""

import functools
import itertools
import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from data_pipeline.errors import InputError
from data_pipeline.formats import bags
from data_pipeline.formats.table import Source, Wanted
from data_pipeline.system import limits

PACKAGE = "autoware_perception_msgs/msg"
TYPE = f"{PACKAGE}/TrackedObjects"
PREDICTED_TYPE = f"{PACKAGE}/PredictedObjects"
USUAL_TOPIC = "/perception/object_recognition/tracking/objects"
LABELS = ("unknown", "car", "truck", "bus", "trailer", "motorcycle", "bicycle", "pedestrian")  # by their numbers
_OTHER_LABELS = {9: "static", 10: "background", 11: "background"}  # hazards, and what one drives over or under
_FIELDS = {  # A bag's own definitions are not used, since rosbags would turn them into code.
    "ObjectClassification": ("uint8 label", "float32 probability"),
    "Shape": ("uint8 type", "geometry_msgs/Polygon footprint", "geometry_msgs/Vector3 dimensions"),
    "TrackedObjectKinematics": (
        "geometry_msgs/PoseWithCovariance pose_with_covariance",
        "geometry_msgs/TwistWithCovariance twist_with_covariance",
        "geometry_msgs/AccelWithCovariance acceleration_with_covariance",
        "uint8 orientation_availability",
        "bool is_stationary",
    ),
    "TrackedObject": (
        "unique_identifier_msgs/UUID object_id",
        "float32 existence_probability",
        "ObjectClassification[] classification",
        "TrackedObjectKinematics kinematics",
        "Shape shape",
    ),
    "TrackedObjects": ("std_msgs/Header header", "TrackedObject[] objects"),
    "PredictedPath": ("geometry_msgs/Pose[] path", "builtin_interfaces/Duration time_step", "float32 confidence"),
    "PredictedObjectKinematics": (
        "geometry_msgs/PoseWithCovariance initial_pose_with_covariance",
        "geometry_msgs/TwistWithCovariance initial_twist_with_covariance",
        "geometry_msgs/AccelWithCovariance initial_acceleration_with_covariance",
        "PredictedPath[] predicted_paths",
    ),
    "PredictedObject": (
        "unique_identifier_msgs/UUID object_id",
        "float32 existence_probability",
        "ObjectClassification[] classification",
        "PredictedObjectKinematics kinematics",
        "Shape shape",
    ),
    "PredictedObjects": ("std_msgs/Header header", "PredictedObject[] objects"),
}
_UNAVAILABLE, _SIGN_UNKNOWN = 0, 1  # of an orientation
_CYLINDER, _POLYGON = 1, 2
_REVERSING = -0.5  # m/s along an orientation of unknown sign, from which it is taken to point backwards
_NUMBERS = ("time", "x", "y", "heading", "vx", "vy", "length", "width")
_SCHEMA = pa.schema({"id": pa.string(), "type": pa.string()} | dict.fromkeys(_NUMBERS, pa.float64()))
_ROWS_AT_ONCE = 10_000

log = logging.getLogger("jaxmotion")


class TrackedFrame(NamedTuple):
    """One message, in the form that a stream takes. An ID is the object's UUID in hexadecimal."""

    time: float  # seconds, by its header
    detections: list[dict[str, Any]]
    message: Any  # whose objects are in the order of the detections


class BagSource(Source):
    """A bag as a table, with a row for each object of each message."""

    def __init__(self, path: Path, wanted: Wanted, topic: str):
        self.path = path
        self.wanted = wanted
        self.header = str(path)
        self.first_row = None
        self.names = _SCHEMA.names
        self._delimited = None
        self._topic = topic

    def _read(self, columns: list[int]) -> tuple[list[pa.Array], Callable[[int], str]]:
        rows = (each | {"time": frame.time} for frame in frames(self.path, self._topic) for each in frame.detections)
        batches = []
        while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            batches.append(pa.RecordBatch.from_pylist(batch, _SCHEMA))
            most = limits.TABLE_BYTES // limits.BYTES_A_ROW
            limits.require_at_most(self.path, len(batches) * _ROWS_AT_ONCE, most, "rows", "Give its files one by one.")
        if not batches:
            raise InputError(f"{self.path} has no tracked object. Check the bag, and --topic.")
        table = pa.Table.from_batches(batches)
        times = table["time"]
        return [table[column].combine_chunks() for column in columns], lambda row: f"at {times[row].as_py():.3f} s"


@functools.cache
def typestore() -> Any:
    """rosbags' types of ROS 2, with those of TrackedObjects and PredictedObjects."""
    try:
        from rosbags import typesys
    except ImportError:
        raise InputError('ROS 2 bags need the package rosbags. In the checkout, run: pip install ".[ros]"') from None
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    for name, fields in _FIELDS.items():
        store.register(typesys.get_types_from_msg("\n".join(fields), f"{PACKAGE}/{name}"))
    return store


def frames(path: Path, topic: str = "") -> Iterator[TrackedFrame]:
    """A message at a time. Without a `topic`, those of Autoware's usual one, or of the only one of this type."""
    store = typestore()
    topic = _chosen_topic(path, topic)
    frames_seen = {"map", "world", "odom", ""}
    for number, content in enumerate(bags.messages(path, topic), 1):
        try:
            message = store.deserialize_cdr(content, TYPE)
        except Exception:  # its generated code raises whatever the bytes lead to
            cure = "Record it with the messages of autoware_msgs 1."
            raise InputError(f"{path}, message {number} of {topic}: it is no {TYPE} that is known. {cure}") from None
        header = message.header
        if (frame := header.frame_id.strip("/")) not in frames_seen:
            frames_seen.add(frame)
            log.warning("%s: %s is in the frame %r, and not in map. It must not move with the car.", path, topic, frame)
        yield TrackedFrame(header.stamp.sec + header.stamp.nanosec / 1e9, [*map(_detection, message.objects)], message)


def _chosen_topic(path: Path, topic: str) -> str:
    wanted = bags.Topic(f"/{topic.lstrip('/')}" if topic else USUAL_TOPIC, TYPE)
    found = []
    for each in bags.topics(path):
        if each._replace(name=f"/{each.name.lstrip('/')}") == wanted:
            return each.name
        found.append(each)
    if not found:
        raise InputError(f"{path} is no ROS 2 bag, or is cut off before its first topic. Copy or record it again.")
    tracked = [each.name for each in found if each.type == TYPE]
    if len(tracked) == 1 and not topic:
        return tracked[0]
    found.sort(key=lambda each: ("Objects" not in each.type, each))
    listed = ", ".join(f"{each.name[:200]} ({each.type[:200]})" for each in found[:50]) + ", ..." * (len(found) > 50)
    cure = "Choose one with --topic." if tracked else "Record the tracker's output."
    raise InputError(f"{path} has no topic {wanted.name} of the type {TYPE}. It has: {listed}. {cure}")


def _detection(tracked: Any) -> dict[str, Any]:
    kinematics = tracked.kinematics
    pose = kinematics.pose_with_covariance.pose
    turn = pose.orientation
    yaw = math.atan2(
        2 * (turn.w * turn.z + turn.x * turn.y), turn.w * turn.w + turn.x * turn.x - turn.y * turn.y - turn.z * turn.z
    )
    own = kinematics.twist_with_covariance.twist.linear  # along the object's own axes
    velocity = complex(own.x, own.y) * complex(math.cos(yaw), math.sin(yaw))
    if kinematics.orientation_availability == _SIGN_UNKNOWN and own.x < _REVERSING:
        yaw -= math.copysign(math.pi, yaw)
    label = max(tracked.classification, key=lambda each: each.probability).label if tracked.classification else 0
    length, width = _size(tracked.shape)
    return {
        "id": tracked.object_id.uuid.tobytes().hex(),
        "type": LABELS[label] if label < len(LABELS) else _OTHER_LABELS.get(label, "unknown"),
        "x": pose.position.x,
        "y": pose.position.y,
        "heading": math.nan if kinematics.orientation_availability == _UNAVAILABLE else yaw,
        "vx": velocity.real,
        "vy": velocity.imag,
        "length": length,
        "width": width,
    }


def _size(shape: Any) -> tuple[float, float]:
    """NaN if it has none."""
    length = shape.dimensions.x
    width = length if shape.type == _CYLINDER else shape.dimensions.y
    if shape.type == _POLYGON and (corners := shape.footprint.points):
        length, width = (max(axis) - min(axis) for axis in zip(*((each.x, each.y) for each in corners), strict=True))
    return (length, width) if length > 0 and width > 0 else (math.nan, math.nan)
