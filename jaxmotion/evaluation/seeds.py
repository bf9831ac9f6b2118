"""Compares two groups of runs, allowing for the luck of both their seeds and the scenes."""

import numpy as np
from jaxtyping import Float

from jaxmotion.evaluation import intervals
from jaxmotion.evaluation.intervals import Difference

Values = Float[np.ndarray, "runs blocks"]  # each run's pseudo-values, on the same scenes


def compare(first: Values, second: Values) -> Difference:
    """The first group's mean less the second's. Of two single runs, it can count only the scenes.

    Its variance is the sum of two parts, with Satterthwaite's degrees of freedom: that of the runs' means, and that
    of the blocks' differences. Both hold the noise of single runs on single blocks, so the second gives that up.
    """
    differences = first.mean(axis=0) - second.mean(axis=0)
    if len(first) == len(second) == 1 or (blocks := len(differences)) < 2:
        return intervals.paired(first.mean(axis=0), second.mean(axis=0))
    of_seeds, seed_freedom = _seed_variance(first.mean(axis=1), second.mean(axis=1))
    of_blocks = differences.var(ddof=1) / blocks
    squares = sum((_interactions(group) ** 2).sum() for group in (first, second))
    noise = squares / (len(first) + len(second) - 2) / (blocks - 1)
    variance = of_seeds + max(of_blocks - noise * (1 / len(first) + 1 / len(second)) / blocks, 0)
    doubt = of_seeds**2 / seed_freedom + of_blocks**2 / (blocks - 1)
    freedom = max(variance**2 / doubt, min(seed_freedom, blocks - 1)) if doubt else seed_freedom
    return intervals.student(differences.mean(), np.sqrt(variance), freedom)


def _seed_variance(first: Float[np.ndarray, "runs"], second: Float[np.ndarray, "runs"]) -> tuple[float, float]:
    """That of the difference of their means, and its degrees of freedom.

    It is Welch's, but never under the pooled one, since a few runs can lie close together by chance. A single run
    is taken to vary as the other group's do.
    """
    groups = [group for group in (first, second) if len(group) > 1]
    sizes = np.array([len(group) for group in groups])
    variances = np.array([group.var(ddof=1) for group in groups])
    pooled = np.average(variances, weights=sizes - 1) * (1 / len(first) + 1 / len(second))
    if len(groups) == 1 or not pooled:
        return pooled, (sizes - 1).sum()
    parts = variances / sizes
    return max(parts.sum(), pooled), parts.sum() ** 2 / (parts**2 / (sizes - 1)).sum()


def _interactions(group: Values) -> Values:
    """What neither a run's mean nor a block's explains."""
    return group - group.mean(axis=0) - group.mean(axis=1, keepdims=True) + group.mean()
