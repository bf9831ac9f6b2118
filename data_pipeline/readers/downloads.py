"""Datasets whose files hold many scenes each, and whose folders have a form of their own."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, runtime_checkable

from data_pipeline.readers import eth_ucy, interaction, layouts, scenarionet, waymo
from data_pipeline.readers.base import RawDataset, RawScenes
from data_pipeline.readers.eth_ucy import stanford_drone
from data_pipeline.readers.scene_files import files_named, opened, subfolders

_ANY = re.compile(".*")


@runtime_checkable
class Download(Protocol):
    """What such a reader offers, as a module or an object. `maps` is what the user gave as --maps."""

    def recognises(self, path: Path) -> bool:
        """Whether this file or folder is of the dataset. It must be quick, and raise nothing."""

    def open_dataset(self, root: Path, maps: Path | None) -> RawDataset:
        """To prepare: all splits."""

    def open_scenes(self, paths: Sequence[Path], maps: Path | None, split: str = "val") -> RawScenes:
        """To forecast: the scenes in these paths, or `split` of a whole download. An item is a scene's ID."""


DOWNLOADS: list[Download] = [
    interaction.DOWNLOAD,
    stanford_drone.DOWNLOAD,
    eth_ucy.DOWNLOAD,
    waymo.DOWNLOAD,
    scenarionet.DOWNLOAD,
]


def owner(path: Path, maps: Path | None = None) -> Download | None:
    """A reader that a user added comes first."""
    path = opened(path)
    found = next((download for download in DOWNLOADS if download.recognises(path)), None)
    if found is None and maps and interaction.has_form(path):  # which is a user's own table while it has no map
        found = interaction.DOWNLOAD
    return None if found is None or _has_added_reader(path) else found


def _has_added_reader(path: Path) -> bool:
    folders = [path, *subfolders(path)]
    folders += [inner for folder in folders[1:] for inner in subfolders(folder)]
    return any(layouts.added_layout(str(file)) for folder in folders for file in files_named(folder, _ANY)[:3])
