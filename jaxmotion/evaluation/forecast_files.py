"""Writes forecasts as they come, in the format of the file's extension."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from data_pipeline import files
from data_pipeline.errors import InputError
from jaxmotion.forecast import Forecast

SCHEMA = pa.schema(
    {
        "scenario_id": pa.string(),
        "track_id": pa.string(),
        "probability": pa.float64(),
        "predicted_trajectory_x": pa.list_(pa.float64()),
        "predicted_trajectory_y": pa.list_(pa.float64()),
    }
)


def _write_parquet(path: Path, forecasts: Iterator[Forecast]) -> None:
    """The columns of an Argoverse 2 submission: a row for each (track, mode)."""
    with pyarrow.parquet.ParquetWriter(path, SCHEMA) as writer:
        while group := list(itertools.islice(forecasts, 256)):
            keys = [(f.scene_id, track) for f in group for track in f.track_ids for _ in f.probabilities[0]]
            points = np.concatenate([f.trajectories.reshape(-1, *f.trajectories.shape[2:]) for f in group])
            offsets = pa.array(np.arange(len(points) + 1) * points.shape[1], pa.int32())
            columns = [
                *zip(*keys, strict=True),
                np.concatenate([f.probabilities.ravel() for f in group]),
                *(pa.ListArray.from_arrays(offsets, points[..., axis].ravel()) for axis in (0, 1)),
            ]
            writer.write_table(pa.table(columns, schema=SCHEMA))


WRITERS: dict[str, Callable[[Path, Iterator[Forecast]], None]] = {".parquet": _write_parquet}


def write_forecasts(path: files.PathLike, forecasts: Iterator[Forecast]) -> None:
    write = WRITERS[files.output_format(path, WRITERS)]
    with files.atomic(path) as draft:
        write(draft, map(_finite, forecasts))


def _finite(forecast: Forecast) -> Forecast:
    if not (np.isfinite(forecast.trajectories).all() and np.isfinite(forecast.probabilities).all()):
        raise InputError(f"Scene {forecast.scene_id}: the forecast is not finite. Check its positions, and the run.")
    return forecast
