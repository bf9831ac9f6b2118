"""Collects the measures of many scenes in little memory."""

import array
import collections

import numpy as np

from jaxmotion.evaluation.protocols.base import Columns, Measures


class Gatherer:
    """Joins the measures of scene after scene into columns."""

    def __init__(self) -> None:
        self._values: dict[str, array.array] = collections.defaultdict(lambda: array.array("d"))
        self._shapes: dict[str, tuple[int, ...]] = {}

    def add(self, measures: Measures) -> None:
        for name, value in measures.items():
            rows = np.asarray(value, float)
            self._values[name].frombytes(rows.tobytes())
            self._shapes[name] = rows.shape[1:]

    def columns(self) -> Columns:
        return {name: np.array(values).reshape(-1, *self._shapes[name]) for name, values in self._values.items()}
