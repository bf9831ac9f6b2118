"""The one place where CSV and Parquet files are read, and their faults located."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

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
    content = _content(path)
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


def read_parquet(path: Path, numbers: Sequence[str], labels: Sequence[str]) -> Table:
    """As `read_table`. Numbers may be stored in any type."""
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(_content(path)))
        if missing := [name for name in (*numbers, *labels) if name not in file.schema_arrow.names]:
            raise InputError(f"{path} has no column {', '.join(missing)}. It needs {', '.join([*numbers, *labels])}.")
        table = file.read([*numbers, *labels], use_threads=False)
        values = {name: table[name].cast(pa.float64(), safe=False).to_numpy() for name in numbers}
        texts = {name: table[name].cast(pa.string()).combine_chunks() for name in labels}
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} is not a usable Parquet file ({error}). Download it again, or remove it.") from None
    if not len(table):
        raise InputError(f"{path} has no rows. Download it again, or remove it.")
    lacking = {name: ~np.isfinite(column) for name, column in values.items()}
    lacking |= {name: column.is_null().to_numpy(zero_copy_only=False) for name, column in texts.items()}
    for name, rows in lacking.items():
        if rows.any():
            raise InputError(f"{path}, row {rows.argmax() + 1}: {name} has no usable value. Correct or remove the row.")
    return Table(values, {name: _labels(column.dictionary_encode()) for name, column in texts.items()})


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} can't be read ({error.strerror}). Check the path.") from None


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
