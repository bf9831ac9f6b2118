"""How far a mean over scenes may lie from the mean over all scenes of their kind."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

_UPPER = 0.975  # of a 95% interval
_SHARE = re.compile(r"(?!p_).*(_rate|map|_coverage)(_|$)")  # the keys of metrics that lie between 0 and 1
_GROUPS = 25  # a metric that is no mean is computed again this many times

Interval = tuple[float, float]


class Difference(NamedTuple):
    """Of two runs on the same scenes: the first minus the second."""

    mean: float
    standard_error: float | None
    interval: Interval | None
    real: bool  # whether the interval leaves out zero


def interval(values: np.ndarray) -> Interval | None:
    """Student's interval with Hall's correction, since errors have a long tail. A single value has none."""
    if (count := len(values)) < 2:
        return None
    mean = values.mean()
    deviation = values.std(ddof=1)
    quantiles = special.stdtrit(count - 1, _UPPER) * np.array([1, -1])
    skew = np.mean(((values - mean) / deviation) ** 3) / np.sqrt(count) if deviation > 1e-12 else 0
    if abs(skew) > 1e-6:
        quantiles = 3 / skew * (np.cbrt(1 + skew * (quantiles - skew / 6)) - 1)
    low, high = mean - quantiles * deviation / np.sqrt(count)
    return float(low), float(high)


def share_interval(hits: float, count: int) -> Interval:
    """Wilson's, which holds for rare events too."""
    z = special.ndtri(_UPPER)
    centre = hits + z**2 / 2
    half = z * np.sqrt(hits * (count - hits) / count + z**2 / 4)
    return max(float((centre - half) / (count + z**2)), 0.0), min(float((centre + half) / (count + z**2)), 1.0)


def metric_interval(name: str, values: np.ndarray) -> Interval | None:
    """From independent values, whose mean is the metric."""
    is_share = _SHARE.match(name)
    if is_share and np.isin(values, (0, 1)).all():
        return share_interval(values.sum(), len(values))
    bounds = interval(values)
    return bounds and (max(bounds[0], 0.0), min(bounds[1], 1.0) if is_share else bounds[1])


def of_each(pseudo_values: Mapping[str, np.ndarray]) -> dict[str, Interval | None]:
    return {name: metric_interval(name, values) for name, values in pseudo_values.items()}


def pseudo_values_of_mean(values: Float[np.ndarray, "rows"], blocks: Int[np.ndarray, "rows"]) -> np.ndarray:
    """The jackknife, which leaves out one block at a time. If each row is a block, it gives the values back."""
    counts = np.bincount(blocks)
    used = counts > 0
    if used.sum() == len(values):
        return values
    if used.sum() == 1:
        return values.mean(keepdims=True)
    without = (values.sum() - np.bincount(blocks, values)[used]) / (len(values) - counts[used])
    return _pseudo_values(values.mean(), without)


def pseudo_values_of_ratio(sums: Float[np.ndarray, "blocks"], counts: Float[np.ndarray, "blocks"]) -> np.ndarray:
    """The same from each block's sum and count. A block without values has one too, so that two runs' pair up."""
    whole = sums.sum() / counts.sum()
    if (counts == 1).all():
        return sums
    if np.count_nonzero(counts) == 1:
        return np.array([whole])
    return _pseudo_values(whole, (sums.sum() - sums) / (counts.sum() - counts))


def pseudo_values_of(
    figures: Callable[[Bool[np.ndarray, "rows"]], Mapping[str, float]], blocks: Int[np.ndarray, "rows"]
) -> dict[str, np.ndarray]:
    """The jackknife for any `figures` of chosen rows. A figure that rests on one group of blocks gets one value."""
    groups = np.unique(blocks, return_inverse=True)[1] % _GROUPS
    whole = figures(np.ones(len(groups), bool))
    others = [figures(groups != group) for group in range(groups.max() + 1)] if groups.any() else [{}]
    return {
        name: _pseudo_values(value, np.array([other[name] for other in others]))
        if all(name in other for other in others)
        else np.array([value])
        for name, value in whole.items()
    }


def _pseudo_values(whole: float, without: np.ndarray) -> np.ndarray:
    """They have the jackknife's variance, and the figure itself as their mean."""
    return whole + (len(without) - 1) * (without.mean() - without)


def ratio_interval(hits: np.ndarray, counts: np.ndarray) -> Interval | None:
    """For a share of all actors. Those of one scene fail together, so the scene is the unit."""
    share = hits.sum() / counts.sum()
    if share in (0, 1):
        return share_interval(share * len(counts), len(counts))
    bounds = interval(share + (hits - share * counts) / counts.mean())
    return bounds and (max(bounds[0], 0.0), min(bounds[1], 1.0))


def paired(first: np.ndarray, second: np.ndarray) -> Difference:
    """Student's plain interval: between two equally good runs, differences have no skew to correct."""
    differences = first - second
    if (count := len(differences)) < 2:
        return Difference(float(differences.mean()), None, None, real=False)
    return student(differences.mean(), differences.std(ddof=1) / np.sqrt(count), count - 1)


def student(mean: float, error: float, degrees_of_freedom: float) -> Difference:
    """From a difference and its standard error."""
    mean, error = float(mean), float(error)
    half = float(special.stdtrit(degrees_of_freedom, _UPPER)) * error
    return Difference(mean, error, (mean - half, mean + half), abs(mean) > max(half, 1e-9))
