"""Argoverse 1 motion forecasting: one CSV file a scene, and a map a city."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.readers.argoverse1_map import MAP_FILES, load_map
from data_pipeline.readers.base import RawDataset, RawScenes
from data_pipeline.readers.table import Table, read_table
from data_pipeline.scene import AgentType, Category, DatasetSpec, Scene, Tracks

SPEC = DatasetSpec("argoverse1", observed_steps=20, future_steps=30)
_STEPS = SPEC.observed_steps + SPEC.future_steps
_SPLIT_FOLDERS = {"train": ("train",), "val": ("val",), "test": ("test_obs", "test")}


@dataclasses.dataclass(frozen=True)
class Argoverse1:
    maps: Path

    def read(self, item: str) -> Scene:
        path = Path(item)
        table = read_table(path, ("TIMESTAMP", "X", "Y"), ("TRACK_ID", "OBJECT_TYPE", "CITY_NAME"))
        times, step = np.unique(table.numbers["TIMESTAMP"], return_inverse=True)
        if len(times) not in (SPEC.observed_steps, _STEPS):
            raise InputError(
                f"{path} has {len(times)} distinct timestamps, and a scene has {_STEPS} "
                f"({SPEC.observed_steps} without its future). If it is cut off, download it again."
            )
        ids = table.labels["TRACK_ID"].values
        position = _positions(path, table, step)
        focal = _track_of_type(path, table, "AGENT")
        if focal is None:
            raise InputError(f"{path} has no focal agent. Give one track the OBJECT_TYPE AGENT.")
        if len(gaps := np.flatnonzero(np.isnan(position[focal, : len(times), 0]))):
            raise InputError(
                f"{path}: the focal agent has no row at TIMESTAMP {times[gaps[0]]}. "
                "If the file is cut off, download it again."
            )
        category = np.where(np.arange(len(ids)) == focal, Category.FOCAL, Category.UNSCORED)
        city = _city(path, table)
        return Scene(
            id=path.stem,
            spec=SPEC,
            city=city,
            timestamps=np.append(times, np.full(_STEPS - len(times), np.nan)),
            tracks=Tracks(tuple(ids), position, np.full(len(ids), AgentType.UNKNOWN), category),
            lanes=load_map(self.maps, city).near(position[:, : SPEC.observed_steps]),
            ego=_track_of_type(path, table, "AV"),
        )

    def stamp(self, item: str) -> str:
        paths = [item, *(os.path.join(self.maps, name) for name in MAP_FILES.values())]
        found = [(os.path.basename(path), os.stat(path)) for path in paths if os.path.exists(path)]
        return repr([(name, status.st_size, status.st_mtime_ns) for name, status in found])


def _positions(path: Path, table: Table, step: np.ndarray) -> np.ndarray:
    ids, track = table.labels["TRACK_ID"]
    rows = np.column_stack([table.numbers["X"], table.numbers["Y"]])
    position = np.full((len(ids), _STEPS, 2), np.nan)
    position[track, step] = rows
    if len(clashes := np.flatnonzero(position[track, step] != rows)):
        row = clashes[0] // 2
        raise InputError(
            f"{path}, line {row + 2}: track {ids[track[row]]} is in two places at TIMESTAMP "
            f"{table.numbers['TIMESTAMP'][row]}. Remove one of the rows."
        )
    return position


def _track_of_type(path: Path, table: Table, name: str) -> int | None:
    types = table.labels["OBJECT_TYPE"]
    if name not in types.values:
        return None
    tracks = np.unique(table.labels["TRACK_ID"].rows[types.rows == types.values.index(name)])
    if len(tracks) > 1:
        raise InputError(f"{path}: {len(tracks)} tracks have the OBJECT_TYPE {name}. Make all but one OTHERS.")
    return int(tracks[0])


def _city(path: Path, table: Table) -> str:
    cities, rows = table.labels["CITY_NAME"]
    if len(cities) == 1 and cities[0] in MAP_FILES:
        return cities[0]
    row = int(np.argmax(rows != rows[0]))
    raise InputError(
        f"{path}, line {row + 2}: CITY_NAME is {cities[rows[row]]!r}. "
        f"All rows must name the same city, {' or '.join(MAP_FILES)}."
    )


def scene_files(folder: Path) -> list[str]:
    """The CSV files of a split's folder, or of its `data` folder."""
    folder = folder / "data" if (folder / "data").is_dir() else folder
    names = (name for name in os.listdir(folder) if name.lower().endswith(".csv") and not name.startswith("."))
    return [os.path.join(folder, name) for name in sorted(names)]


def find_maps(start: Path, given: Path | None) -> Path:
    """`given`, or the `map_files` folder in or just above `start`."""
    above = [start.absolute(), *start.absolute().parents][:4]
    candidates = [given, given / "map_files"] if given else [folder / "map_files" for folder in above]
    for folder in candidates:
        if any((folder / name).is_file() for name in MAP_FILES.values()):
            return folder
    raise InputError(
        f"No Argoverse 1 map ({' or '.join(MAP_FILES.values())}) in {given or f'a map_files folder near {start}'}. "
        "Unpack hd_maps.tar.gz, and give its map_files as --maps."
    )


def open_dataset(root: Path, maps: Path | None = None) -> RawDataset:
    """The dataset as it is after unpacking the downloads side by side."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder that holds train, val and map_files.")
    found = {}
    for split, names in _SPLIT_FOLDERS.items():
        if folder := next((root / name for name in names if (root / name).is_dir()), None):
            found[split] = scene_files(folder)
            if not found[split]:
                raise InputError(f"{folder} holds no .csv file. Unpack the split again, or remove the folder.")
    if not found:
        raise InputError(f"{root} holds no train, val or test_obs folder. Give the folder that holds them.")
    reader = Argoverse1(find_maps(root, maps))
    return RawDataset(SPEC, {split: RawScenes(reader, paths) for split, paths in found.items()})


def open_files(paths: Sequence[str], maps: Path | None = None) -> RawScenes:
    return RawScenes(Argoverse1(find_maps(Path(paths[0]).parent, maps)), paths)
