"""After any file of a store is damaged, reading names it, and the same `prepare` mends it."""

import dataclasses
import os
import shutil

import pytest

from data_pipeline.errors import InputError
from data_pipeline.readers import simulated
from data_pipeline.store import shards
from data_pipeline.store.reading import Store
from data_pipeline.store.writing import write_scenes, write_store
from data_pipeline.system import resources

SHARD = "scenes-val.array_record-00000-of-00001"
DAMAGES = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:100]),
    "removed": lambda path: path.unlink(),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "another record": lambda path: path.write_text('{"format_version": 1}'),
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("name", [SHARD, "dataset_info.json", "features.json", "store.json"])
def test_a_damaged_file_is_named_and_mended(scenes, tmp_path, name, damage):
    write_scenes({"val": scenes[:2]}, tmp_path)
    before = contents(tmp_path)
    DAMAGES[damage](tmp_path / name)
    with pytest.raises(InputError, match=f"({name}|not a finished store).*jaxmotion prepare"):
        Store(tmp_path).split("val")[1]
    assert write_scenes({"val": scenes[:2]}, tmp_path).split("val")[1].id == scenes[1].id
    assert contents(tmp_path) == before


def test_a_store_of_raw_files_is_mended_only_from_those_files(tmp_path):
    write_store(simulated.dataset(val=2), tmp_path)
    before = contents(tmp_path)
    DAMAGES["cut"](tmp_path / SHARD)
    with pytest.raises(InputError, match="other files"):
        write_store(simulated.dataset(val=3), tmp_path)
    write_store(simulated.dataset(val=2), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moves", range(3))
def test_a_write_that_ends_among_its_last_moves_is_finished_by_the_next(tmp_path, monkeypatch, moves):
    def move(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        os.replace(*arguments)

    left = iter(range(moves))
    raw = simulated.dataset(train=1, val=1)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(shutil, "move", move)
        patched.setattr(shutil, "rmtree", move)
        write_store(raw, tmp_path / "store")
    for name in ("store", "undisturbed"):
        write_store(raw, tmp_path / name)
    assert contents(tmp_path / "store") == contents(tmp_path / "undisturbed")


def test_a_store_may_have_more_shards_than_a_process_may_open(scenes, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "_USUAL_SCENES", 1)
    monkeypatch.setattr(resources, "open_files", lambda: 12)
    split = write_scenes({"val": scenes}, tmp_path).split("val")
    before = len(os.listdir("/dev/fd"))
    assert [scene.id for scene in [*split, *split]] == [scene.id for scene in scenes] * 2
    assert len(os.listdir("/dev/fd")) <= before + 3


def test_a_scene_in_two_splits_gets_a_warning_whatever_its_name(scenes, tmp_path, monkeypatch):
    warnings = []
    monkeypatch.setattr(
        "data_pipeline.store.soundness.log.warning", lambda text, *values: warnings.append(text % values)
    )
    write_scenes({"train": scenes[:2], "val": [dataclasses.replace(scenes[2], id=scenes[0].id)]}, tmp_path / "apart")
    assert not warnings
    write_scenes(
        {"train": scenes[:2], "val": [scenes[2], dataclasses.replace(scenes[1], id="copy")]}, tmp_path / "leak"
    )
    assert warnings[0].startswith("1 scene(s) of val are in train too, such as copy.")
