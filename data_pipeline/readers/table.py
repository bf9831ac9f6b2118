"""The one place where CSV files are read, and their faults located."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.csv

from data_pipeline.errors import InputError


class Labels(NamedTuple):
    """A text column: its distinct values in sorted order, and each row's index into them."""

    values: list[str]
    rows: np.ndarray


class Table(NamedTuple):
    numbers: dict[str, np.ndarray]
    labels: dict[str, Labels]


def read_table(path: Path, numbers: Sequence[str], labels: Sequence[str]) -> Table:
    """Reads the named columns. Every number is finite."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} can't be read ({error.strerror}). Check the path.") from None
    types = dict.fromkeys(numbers, pa.float64()) | dict.fromkeys(labels, pa.dictionary(pa.int32(), pa.string()))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            read_options=pyarrow.csv.ReadOptions(use_threads=False),
            convert_options=pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types)),
        )
    except pa.ArrowException as error:
        _explain(path, content, numbers, labels, str(error))
    values = {name: table[name].to_numpy() for name in numbers}
    if not len(table) or not all(np.isfinite(column).all() for column in values.values()):
        _explain(path, content, numbers, labels, "it has no rows")
    return Table(values, {name: _labels(table[name].combine_chunks()) for name in labels})


def _labels(column: pa.DictionaryArray) -> Labels:
    found = column.dictionary.to_pylist()
    rank = np.argsort(sorted(range(len(found)), key=found.__getitem__))
    return Labels(sorted(found), rank[column.indices.to_numpy()])


def _explain(path: Path, content: bytes, numbers: Sequence[str], labels: Sequence[str], cause: str) -> NoReturn:
    """Reads the file again, slowly, to say on which line it goes wrong."""
    rows = csv.reader(io.StringIO(content.decode("utf-8-sig", errors="replace"), newline=None))
    try:
        header = next(rows, None)
        if header is None:
            raise InputError(f"{path} is empty. Download it again, or remove it.")
        if missing := [name for name in (*numbers, *labels) if name not in header]:
            raise InputError(
                f"{path}, line 1: no column {', '.join(missing)}. "
                f"The header must name {', '.join([*numbers, *labels])}, with commas between."
            )
        for row in filter(None, rows):
            place = f"{path}, line {rows.line_num}"
            if len(row) != len(header):
                raise InputError(
                    f"{place}: {len(row)} fields where the header has {len(header)}. "
                    "If the file is cut off, download it again."
                )
            for name in numbers:
                if not _is_finite(text := row[header.index(name)]):
                    raise InputError(f"{place}: {name} is {text[:40]!r}, not a number. Correct or remove the row.")
    except csv.Error as error:
        cause = str(error)
    raise InputError(f"{path} is not a usable CSV file ({cause}). Download it again, or remove it.")


def _is_finite(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
