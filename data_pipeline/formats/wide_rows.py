"""Tables with a whole track in each row. pNEUMA's form is read, as a table with a row for each track and time."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_pipeline.errors import InputError
from data_pipeline.formats.headers import key

PNEUMA = ["track_id", "type", "traveled_d", "avg_speed", "lat", "lon", "speed", "lon_acc", "lat_acc", "time"]
CURE = "Write a row for each track and time, as pandas.wide_to_long does."
_ONCE = 4  # fields at a row's start. The others come again for each time
_REPEATED = len(PNEUMA) - _ONCE
_SEPARATOR = re.compile("[;,\t]")


def has_numbered_positions(keys: Collection[str]) -> bool:
    """Whether columns are named as x1, x2 and x3 are."""
    return sum(bool(re.fullmatch(r"[a-z]*(x|lat)\d+|[a-z]*\d+(x|lat)", name)) for name in keys) > 2


def is_pneuma(utf8: bytes) -> bool:
    header = utf8[:400].decode(errors="replace").splitlines()[:1]
    return [*filter(None, map(key, _SEPARATOR.split("".join(header))))] == [*map(key, PNEUMA)]


def read(path: Path, utf8: bytes) -> tuple[list[pa.Array], np.ndarray]:
    """The columns of `PNEUMA` as text, and each row's line."""
    header, *lines = utf8.splitlines()
    separator = _SEPARATOR.findall(header.decode())[0]
    columns = [[pa.array([], pa.string())] for _ in PNEUMA]
    counts = np.zeros(len(lines), int)
    for number, line in enumerate(lines):
        if not (written := line.decode().replace('"', "").rstrip(" ;,\t\xa0")):
            continue
        fields = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([written]), separator).flatten())
        count, rest = divmod(len(fields) - _ONCE, _REPEATED)
        if rest or count < 0:
            raise InputError(
                f"{path}, line {number + 2}: {len(fields)} fields, and a row of pNEUMA has {_ONCE}, and then "
                f"{_REPEATED} for each time. If the file is cut off, download it again."
            )
        counts[number] = count
        for place, pieces in enumerate(columns):
            pieces.append(fields.take(place + np.arange(count) * _REPEATED * (place >= _ONCE)))
    return [pa.concat_arrays(pieces) for pieces in columns], np.repeat(np.arange(len(lines)) + 2, counts)
