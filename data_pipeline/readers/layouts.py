"""The one table that names the datasets, and how to tell from files and folders which one they hold."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from data_pipeline.errors import InputError
from data_pipeline.readers import argoverse1, argoverse2
from data_pipeline.readers.base import RawDataset, RawScenes
from data_pipeline.scene import DatasetSpec

_SPLIT_FOLDERS = {"train": ("train",), "val": ("val",), "test": ("test_obs", "test")}


class Layout(Protocol):
    """What a reader's module offers."""

    SPEC: DatasetSpec
    EXTENSION: str

    def scene_id(self, path: str) -> str: ...

    def scene_files(self, folder: Path) -> list[str]: ...

    def open_files(self, paths: Sequence[str], maps: Path | None = None) -> RawScenes: ...


LAYOUTS: tuple[Layout, ...] = (argoverse2, argoverse1)


def scene_files(folder: Path, cure: str) -> list[str]:
    for layout in LAYOUTS:
        if found := layout.scene_files(folder):
            return found
    raise InputError(f"{folder} holds no .csv file and no Argoverse 2 scenario. {cure}")


def layout_of(paths: Sequence[str]) -> Layout:
    """By the extension. A file with any other is taken for Argoverse 1's."""
    found = {next((x for x in LAYOUTS if path.lower().endswith(x.EXTENSION)), argoverse1): path for path in paths}
    if len(found) > 1:
        raise InputError(f"{' and '.join(found.values())} are of different datasets. Run once for each.")
    return next(iter(found))


def open_dataset(root: Path, maps: Path | None = None) -> RawDataset:
    """The dataset as it is after unpacking the downloads side by side."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder that holds train and val.")
    found = {}
    for split, names in _SPLIT_FOLDERS.items():
        if folder := next((root / name for name in names if (root / name).is_dir()), None):
            found[split] = scene_files(folder, "Unpack the split again, or remove the folder.")
    if not found:
        raise InputError(f"{root} holds no train, val or test_obs folder. Give the folder that holds them.")
    layout = layout_of([paths[0] for paths in found.values()])
    return RawDataset(layout.SPEC, {split: layout.open_files(paths, maps) for split, paths in found.items()})
