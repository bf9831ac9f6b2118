"""Argoverse 2 motion forecasting: a folder for each scenario, with a Parquet file and its map."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.readers.argoverse2_map import load_map
from data_pipeline.readers.base import RawScenes, file_stamp
from data_pipeline.readers.table import Table, read_parquet
from data_pipeline.scene import AgentType, Category, DatasetSpec, Scene, Tracks

SPEC = DatasetSpec("argoverse2", observed_steps=50, future_steps=60)
EXTENSION = ".parquet"
_STEPS = SPEC.observed_steps + SPEC.future_steps
_PREFIX = "scenario_"
_MOTION = ("position_x", "position_y", "heading", "velocity_x", "velocity_y")
_NUMBERS = (*_MOTION, "timestep", "object_category", "start_timestamp")
_LABELS = ("track_id", "object_type", "focal_track_id", "city")


@dataclasses.dataclass(frozen=True)
class Argoverse2:
    def read(self, item: str) -> Scene:
        path = Path(item)
        table = read_parquet(path, _NUMBERS, _LABELS)
        tracks = _tracks(path, table)
        lanes, boundaries, crossings = load_map(_map_path(item))
        timestamps = table.numbers["start_timestamp"][0] / 1e9 + SPEC.step_seconds * np.arange(_STEPS)
        if not tracks.present[:, SPEC.observed_steps :].any():
            timestamps[SPEC.observed_steps :] = np.nan
        ego, city = tracks.ids.index("AV") if "AV" in tracks.ids else None, table.labels["city"].values[0]
        lanes = lanes.near(tracks.position[:, : SPEC.observed_steps])
        return Scene(scene_id(item), SPEC, city, timestamps, tracks, lanes, ego, boundaries, crossings)

    def stamp(self, item: str) -> str:
        return file_stamp([item, _map_path(item)])


def _tracks(path: Path, table: Table) -> Tracks:
    ids, track = table.labels["track_id"]
    step, categories = _whole(path, table, "timestep", _STEPS), _whole(path, table, "object_category", len(Category))
    rows = np.column_stack([table.numbers[name] for name in _MOTION])
    motion = np.full((len(ids), _STEPS, len(_MOTION)), np.nan)
    motion[track, step] = rows
    if len(clashes := np.flatnonzero((motion[track, step] != rows).any(axis=1))):
        row = clashes[0]
        raise InputError(
            f"{path}, row {row + 1}: track {ids[track[row]]} is in two places at timestep {step[row]}. "
            "Remove one of the rows."
        )
    names, kind = table.labels["object_type"]
    if unknown := [name for name in names if name.upper() not in AgentType.__members__]:
        raise InputError(
            f"{path}, row {np.argmax(kind == names.index(unknown[0])) + 1}: object_type is {unknown[0]!r}. "
            f"Give one of: {', '.join(member.name.lower() for member in AgentType)}."
        )
    types, category = np.zeros((2, len(ids)), int)
    types[track] = np.array([AgentType[name.upper()] for name in names])[kind]
    category[track] = np.minimum(categories, Category.SCORED)
    focal = table.labels["focal_track_id"].values[0]
    if focal not in ids or np.isnan(motion[ids.index(focal), SPEC.observed_steps - 1, 0]):
        raise InputError(
            f"{path}: the focal track {focal} has no row at timestep {SPEC.observed_steps - 1}. "
            "If the file is cut off, download it again."
        )
    category[ids.index(focal)] = Category.FOCAL
    return Tracks(tuple(ids), motion[..., :2].copy(), types, category, motion[..., 2], motion[..., 3:])


def _whole(path: Path, table: Table, name: str, count: int) -> np.ndarray:
    values = table.numbers[name]
    if len(wrong := np.flatnonzero(~np.isin(values, np.arange(count)))):
        raise InputError(
            f"{path}, row {wrong[0] + 1}: {name} is {values[wrong[0]]:g}. Give a whole number from 0 to {count - 1}."
        )
    return values.astype(int)


def scene_id(path: str) -> str:
    return Path(path).stem.removeprefix(_PREFIX)


def _map_path(item: str) -> Path:
    return Path(item).with_name(f"log_map_archive_{scene_id(item)}.json")


def scene_files(folder: Path) -> list[str]:
    """Those in the folder, and one for each scenario's folder in it, even if that has lost its file."""

    def is_scenario(name: str) -> bool:
        return name.startswith(_PREFIX) and name.endswith(EXTENSION)

    found = []
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if is_scenario(entry.name):
            found.append(entry.path)
        elif entry.is_dir() and not entry.name.startswith("."):
            names = sorted(os.listdir(entry))
            own = [*filter(is_scenario, names)]
            if not own and any(name.startswith("log_map_archive_") for name in names):
                own = [f"{_PREFIX}{entry.name}{EXTENSION}"]
            found += [os.path.join(entry.path, name) for name in own]
    return found


def open_files(paths: Sequence[str], maps: Path | None = None) -> RawScenes:
    """`maps` is not needed, since each scenario has its own."""
    return RawScenes(Argoverse2(), paths)
