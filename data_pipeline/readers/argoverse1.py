"""Argoverse 1 motion forecasting: one CSV file a scene, and a map a city."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.readers.argoverse1_map import MAP_FILES, load_map
from data_pipeline.readers.base import RawScenes, file_stamp
from data_pipeline.readers.table import Table, read_table
from data_pipeline.scene import AgentType, Category, DatasetSpec, Scene, Tracks

SPEC = DatasetSpec("argoverse1", observed_steps=20, future_steps=30)
EXTENSION = ".csv"
_STEPS = SPEC.observed_steps + SPEC.future_steps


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
            id=scene_id(item),
            spec=SPEC,
            city=city,
            timestamps=np.append(times, np.full(_STEPS - len(times), np.nan)),
            tracks=Tracks(tuple(ids), position, np.full(len(ids), AgentType.UNKNOWN), category),
            lanes=load_map(self.maps, city).near(position[:, : SPEC.observed_steps]),
            ego=_track_of_type(path, table, "AV"),
        )

    def stamp(self, item: str) -> str:
        return file_stamp([item, *(os.path.join(self.maps, name) for name in MAP_FILES.values())])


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


def scene_id(path: str) -> str:
    return Path(path).stem


def scene_files(folder: Path) -> list[str]:
    """The CSV files of a split's folder, or of its `data` folder."""
    folder = folder / "data" if (folder / "data").is_dir() else folder
    names = (name for name in os.listdir(folder) if name.lower().endswith(EXTENSION) and not name.startswith("."))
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


def open_files(paths: Sequence[str], maps: Path | None = None) -> RawScenes:
    return RawScenes(Argoverse1(find_maps(Path(paths[0]).parent, maps)), paths)
