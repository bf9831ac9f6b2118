"""The values of a scenario's pickle, each checked before it is used. A ValueError says what is wrong."""

from typing import Any

import numpy as np

from data_pipeline.formats.pickles import Array
from data_pipeline.system import limits

_LONGEST_LIST = 10_000
_LONGEST_NAME = 200


def mapping(holder: dict[Any, Any], key: Any) -> dict[Any, Any]:
    """Empty if it is absent."""
    if not isinstance(value := holder.get(key) or {}, dict):
        raise ValueError(f"its {name(key)} is no dictionary")
    return value


def items(holder: dict[Any, Any], key: str) -> list[Any]:
    """Empty if it is absent."""
    value = holder.get(key)
    value = value.values.ravel()[: _LONGEST_LIST + 1].tolist() if isinstance(value, Array) else value or []
    if not isinstance(value, list | tuple) or len(value) > _LONGEST_LIST:
        raise ValueError(f"its {key} is no list, or a huge one")
    return list(value)


def name(value: object) -> str:
    """An ID or a type, which may be written as a number. Blank if it is anything else."""
    return str(value)[:_LONGEST_NAME] if isinstance(value, str | int) else ""


def numbers(holder: dict[Any, Any], key: str) -> np.ndarray:
    """[rows, columns], with at most the first two columns."""
    value = holder.get(key)
    if not (isinstance(value, Array) and value.values.dtype.kind in "biuf" and value.values.ndim in (1, 2)):
        raise ValueError(f"its {key} is missing, or no array of numbers")
    if len(value.values) > limits.LANE_POINTS:
        raise ValueError(f"its {key} has more than {limits.LANE_POINTS:,} rows")
    return (value.values[:, None] if value.values.ndim == 1 else value.values[:, :2]).astype(float)
