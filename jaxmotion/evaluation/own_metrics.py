"""The metrics that plugins add."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from data_pipeline.errors import InputError
from data_pipeline.scene import Scene
from jaxmotion.forecast import Forecast


class Metric(NamedTuple):
    function: Callable[[Scene, Forecast], ArrayLike]
    higher_is_better: bool


METRICS: dict[str, Metric] = {}


def register_metric(
    name: str, function: Callable[[Scene, Forecast], ArrayLike], *, higher_is_better: bool = False
) -> None:
    """Adds a metric to `eval`, `score`, `table` and `report`. They give its mean, with intervals and comparisons.

    Args:
        name: its key, of letters, digits and underscores.
        function: takes a scene with its truth, and the Forecast of the agents that are scored. It gives a number for
            the scene, or one for each of the forecast's rows. NaN leaves that scene or agent out.
        higher_is_better: for the verdict of a comparison.
    """
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and callable(function)):
        raise InputError(
            f"register_metric got {name!r} and {function!r}. "
            "Give a name of letters, digits and underscores, and a function of a scene and a forecast."
        )
    METRICS[name] = Metric(function, higher_is_better)


def measure(scene: Scene, forecast: Forecast) -> dict[str, Float[np.ndarray, "actors"]]:
    """A number for a whole scene stands in its first actor's place, so that each scene counts once."""
    actors = len(forecast.track_ids)
    measures = {}
    for name, metric in METRICS.items():
        result = metric.function(scene, forecast)
        values = np.asarray(result)
        if values.dtype.kind not in "biuf" or values.shape not in ((), (actors,)) or np.isinf(values).any():
            raise InputError(
                f"The metric {name} gave {result!r:.200} for scene {scene.id}. "
                f"Give one finite number or NaN, or one for each of the forecast's {actors} agent(s)."
            )
        measures[name] = np.append(values, np.full(actors - values.size, np.nan))
    return measures
