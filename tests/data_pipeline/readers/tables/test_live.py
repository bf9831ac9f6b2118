"""A tracker's frames give the scenes that a table of the same rows gives."""

import dataclasses
import pickle

import numpy as np
import pytest

import jaxmotion
from data_pipeline.graphs import geometry
from data_pipeline.readers.tables.live import LiveTracks
from data_pipeline.readers.tables.own_tracks import SPEC
from tests.recordings import frames_of, recording, write_table


def by_track(scene):
    tracks = scene.tracks
    columns = (tracks.position, tracks.heading, tracks.velocity, tracks.size)
    return {
        name: [tracks.type[row], *(each if each is None else each[row, : scene.now + 1] for each in columns)]
        for row, name in enumerate(tracks.ids)
    }


def car(x, name="a", **more):
    return {"id": name, "x": x, "y": 0, **more}


@pytest.mark.parametrize("seed", range(6))
def test_each_window_of_a_table_is_the_scene_of_the_stream_at_that_time(seed, tmp_path):
    rows = recording(seed, rate=(25, 10, 4)[seed % 3], details=seed < 3)
    windows = {scene.timestamps[scene.now]: scene for scene in jaxmotion.read_scenes(write_table(tmp_path, rows))}
    live = LiveTracks(SPEC, None, None)
    compared = 0
    for time, detections in frames_of(rows):
        live.add(time, detections)
        if time in windows:
            np.testing.assert_equal(by_track(live.scene()), by_track(windows[time]))
            assert geometry.ego_frame(live.scene()) == geometry.ego_frame(windows[time])
            compared += 1
    assert compared == len(windows) > 5


def test_late_frames_take_their_place():
    frames = frames_of(recording(0))
    timely, late = LiveTracks(SPEC, None, None), LiveTracks(SPEC, None, None)
    for frame in frames:
        timely.add(*frame)
    delays = np.random.default_rng(0).uniform(0, 0.5, len(frames))
    for number in np.argsort([time for time, _ in frames] + delays):
        late.add(*frames[number])
    np.testing.assert_equal(by_track(late.scene()), by_track(timely.scene()))


def test_a_track_that_comes_again_at_one_time_replaces_itself_and_others_stay():
    live = LiveTracks(SPEC, None, None)
    live.add(1, [car(1), car(5, "b")])
    live.add(1, [car(2)])
    assert dict(zip(live.scene().tracks.ids, live.scene().past[:, -1, 0], strict=True)) == {"a": 2, "b": 5}


def test_nothing_is_kept_of_tracks_that_have_gone():
    live = LiveTracks(SPEC, None, None)
    sizes = []
    for step in range(1001, 1601):
        live.add(step / 8, [car(step, f"{step // 4}-{lane}") for lane in range(3)])
        if step % 200 == 0:
            sizes.append(len(pickle.dumps({key: value for key, value in vars(live).items() if key != "_new_numbers"})))
    assert max(sizes) < 1.01 * sizes[0]
    live.add(300, [])
    assert live.scene() is None


@pytest.mark.parametrize(
    ("time", "detections", "words"),
    [
        (float("nan"), [], "time is nan"),
        ("1.2", [], "number of seconds"),
        (1.7e12, [], "number of seconds"),
        (-9.0, [car(0)], "10.1 s older than the newest"),
        (1.2, car(0), "are a dict"),
        (np.float32(1.7e9), [], "float32.*steps of 128 s"),
    ],
)
def test_a_bad_frame_is_named_and_changes_nothing(time, detections, words):
    live = LiveTracks(SPEC, None, None)
    live.add(1.0, [car(0)])
    live.add(1.1, [car(1)])
    before = by_track(live.scene())
    with pytest.raises(jaxmotion.InputError, match=words):
        live.add(time, detections)
    np.testing.assert_equal(by_track(live.scene()), before)


def test_one_wild_time_does_not_end_the_stream():
    live = LiveTracks(SPEC, None, None)
    live.add(1e6, [car(0)])
    with pytest.raises(jaxmotion.InputError, match="starts afresh"):
        live.add(1.1, [car(1)])
    live.add(1.2, [car(2)])
    assert (live.now, live.scene().past[0, -1, 0]) == (1.2, 2)


def test_which_track_is_focal_does_not_turn_the_frame_of_a_table():
    """It is one whose future is known, and a standing agent takes its heading from that frame."""
    steps = np.arange(20)
    scene = jaxmotion.make_scene(np.stack([np.outer(steps, [0, 2]), np.outer(steps, [1, 0])]), SPEC, focal=1)
    assert geometry.ego_frame(scene) == (38j, 1j)
    assert geometry.ego_frame(dataclasses.replace(scene, spec=dataclasses.replace(SPEC, name="other"))) == (19, 1)
