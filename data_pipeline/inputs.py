"""Turns the INPUT arguments of a command into scenes."""

from collections.abc import Sequence
from pathlib import Path

from data_pipeline.errors import InputError
from data_pipeline.readers import layouts
from data_pipeline.readers.base import RawScenes
from data_pipeline.scene import Scene, Scenes
from data_pipeline.store import Store, is_store


def open_inputs(inputs: Sequence[str], maps: Path | None = None, split: str = "val") -> Scenes:
    """Raw scene files and folders of them, or one split of one store."""
    if stores := [path for path in inputs if is_store(path)]:
        if len(inputs) > 1:
            raise InputError(f"{stores[0]} is a store, which must be the only input. Run once for each.")
        return Store(stores[0]).split(split)
    paths = [file for given in inputs for file in _files(Path(given))]
    layout, by_id = layouts.layout_of(paths), dict[str, str]()
    for path in paths:
        if (scene_id := layout.scene_id(path)) in by_id:
            raise InputError(
                f"{by_id[scene_id]} and {path} have the same scene ID, so their forecasts couldn't be told apart. "
                "Run once for each."
            )
        by_id[scene_id] = path
    return layout.open_files(paths, maps)


def open_scene(path: str, maps: Path | None = None, split: str = "val", scene_id: str | None = None) -> Scene:
    """The scene with this ID, or the first."""
    scenes = open_inputs([path], maps, split)
    if isinstance(scenes, RawScenes) and scene_id is not None:  # a file is named after its scene
        id_of = layouts.layout_of(scenes.items).scene_id
        scenes = RawScenes(scenes.reader, [item for item in scenes.items if id_of(item) == scene_id])
    for index in range(len(scenes)):
        if scene_id in ((scene := scenes[index]).id, None):
            return scene
    raise InputError(f"{path} has no scene {scene_id!r}. Check --scene, and for a store --split.")


def _files(path: Path) -> list[str]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a scene's file, a folder of them, or a store.")
    if path.is_dir():
        return layouts.scene_files(path, f"Give one split's folder, such as {path / 'val'}.")
    return [str(path)]
