"""Autoware's TrackedObjects. The messages are packed byte by byte, and rosbags writes only the bags around them."""

import struct

import numpy as np
import pytest

from data_pipeline.readers.tables.autoware import TYPE, USUAL_TOPIC
from data_pipeline.scene import AgentType
from jaxmotion import InputError, read_scene, read_scenes
from tests.data_pipeline.readers.tables.writing import prepared, write

rosbag2 = pytest.importorskip("rosbags.rosbag2", reason="needs the extra [ros]")

START = 1_700_000_000
YAW = 2.0
VELOCITY = (10 + 1j) * np.exp(1j * YAW)


def cdr(fields):
    packed = b""
    for form, *values in fields:
        packed += bytes(-len(packed) % struct.calcsize(form)) + struct.pack(f"<{len(values)}{form}", *values)
    return b"\0\1\0\0" + packed


def tracked(number, place, yaw=YAW, twist=(10, 1), known=2, label=1, shape=0, corners=()):
    covariance = [0] * 36
    fields = [("B", *[number] * 16), ("f", 1), ("I", 2), ("B", 0), ("f", 0.1), ("B", label), ("f", 0.9)]
    fields += [("d", place.real, place.imag, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2), *covariance)]
    fields += [("d", *twist, 0, 0, 0, 0, *covariance, *[0] * 6, *covariance), ("B", known, 0, shape)]
    return [*fields, ("I", len(corners)), *(("f", x, y, 0) for x, y in corners), ("d", 4.5, 1.8, 1.5)]


def message(step, objects, frame=b"map"):
    header = [("I", START + step // 10, step % 10 * 10**8, len(frame) + 1), ("B", *frame, 0), ("I", len(objects))]
    return cdr(header + [field for own in objects for field in own])


def drive(steps=range(70), **options):
    return [message(step, [tracked(1, VELOCITY * step / 10)], **options) for step in steps]


def record(path, topics, storage="MCAP", compression=None):
    writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for name, messages in topics.items():
            kind = TYPE if "objects" in name else "std_msgs/msg/String"
            connection = writer.add_connection(name, kind, msgdef="string unused", rihs01="RIHS01_0")
            for number, content in enumerate(messages):
                writer.write(connection, number, content)
    return path


@pytest.mark.parametrize(
    ("storage", "compression"), [("MCAP", None), ("MCAP", "STORAGE"), ("SQLITE3", None), ("SQLITE3", "MESSAGE")]
)
def test_a_bag_gives_the_scenes_of_its_table(tmp_path, warnings, storage, compression):
    bag = record(tmp_path / "logs/val/drive.1", {"/chat": [b"x"], "/objects": drive()}, storage, compression)
    points = VELOCITY * np.arange(70) / 10
    rows = [
        (1, START + n / 10, p.real, p.imag, YAW, VELOCITY.real, VELOCITY.imag, 4.5, 1.8) for n, p in enumerate(points)
    ]
    table = read_scenes(write(tmp_path / "t.csv", "id,t,x,y,heading,vx,vy,length,width", rows))
    for scenes in (read_scenes(bag), prepared(tmp_path / "logs")["val"]):
        assert (scenes[1].id, scenes[1].tracks.ids) == ("drive.1@2.900", ("01" * 16,))
        for name in ("position", "heading", "velocity", "size"):
            np.testing.assert_allclose(getattr(scenes[1].tracks, name), getattr(table[1].tracks, name), atol=1e-9)
    assert not warnings


def test_orientations_shapes_and_labels_mean_what_autoware_says(tmp_path):
    def objects(x):
        return [
            tracked(1, x, np.pi, (-10, 0), known=1, label=3),
            tracked(2, x + 4j, 0.3, (10 * np.cos(0.3), -10 * np.sin(0.3)), known=0, label=7, shape=1),
            tracked(3, x + 8j, np.pi, (-10, 0), label=6, shape=2, corners=[(-1, 0), (2, 0), (0, 1)]),
        ]

    tracks = read_scene(record(tmp_path / "b", {"/objects": [message(n, objects(n)) for n in range(20)]})).tracks
    np.testing.assert_allclose(tracks.heading[:, 19], (0, 0, np.pi), atol=1e-6)
    np.testing.assert_allclose(tracks.velocity[:, 19], [(10, 0)] * 3, atol=1e-6)
    assert tracks.size[:, 19].tolist() == [[4.5, 1.8], [4.5, 4.5], [3, 1]]
    assert tracks.type.tolist() == [AgentType.BUS, AgentType.PEDESTRIAN, AgentType.CYCLIST]


def test_the_usual_topic_is_taken_and_a_missing_one_lists_the_others(tmp_path, warnings):
    topics = {"/radar/objects": drive(range(30), frame=b"base_link"), "/chat": []}
    bag = record(tmp_path / "a", topics | {USUAL_TOPIC: drive()})
    assert (len(read_scenes(bag)), len(read_scenes(bag, topic="radar/objects"))) == (6, 2)
    assert ["'base_link'" in each for each in warnings] == [True]
    with pytest.raises(InputError, match=r"no topic /x .* It has: .*/radar/objects .*/chat \(std_msgs/msg/String\)"):
        read_scene(bag, topic="/x")
    with pytest.raises(InputError, match="Choose one with --topic"):
        read_scene(record(tmp_path / "b", topics | {"/lidar/objects": drive()}))
    with pytest.raises(InputError, match="message 2 of /objects: it is no autoware"):
        read_scene(record(tmp_path / "c", {"/objects": [drive()[0], drive()[1][:-40]]}))


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_bag_of_several_files_is_one_recording_and_a_cut_file_gives_what_it_has(tmp_path, warnings, storage):
    (tmp_path / "bag").mkdir()
    for number, steps in {2: range(15), 10: range(15, 215)}.items():
        (part,) = record(tmp_path / f"part{number}", {"/objects": drive(steps)}, storage).glob("part*")
        last = part.rename(tmp_path / f"bag/bag_{number}{part.suffix}")
    assert read_scenes(tmp_path / "bag")[-1].id == "bag@21.400"
    assert not warnings
    last.write_bytes(last.read_bytes()[: last.stat().st_size // 2])
    scenes = read_scenes(tmp_path / "bag")
    assert scenes[0].tracks.present.all()
    assert 8 < scenes[-1].timestamps[19] - START < 13
    assert [f"{last} is damaged" in each for each in warnings] == [True]
