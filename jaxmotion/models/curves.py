"""Trajectories as polynomials in time.

They are smooth, and they are learnt sooner: one output sets the mean velocity, where otherwise the outputs of all
steps must grow together.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxmotion.models.base import ramped
from jaxmotion.ops.precision import exact_matmul


def point_count(steps: int, degree: int) -> int:
    """How many pairs of outputs a trajectory takes. A degree of 0 stands for one at each step."""
    return degree + 1 if degree else steps


def trajectories(
    points: Float[Array, "*rows points 2"], steps: int, degree: int, ramp: float
) -> Float[Array, "*rows steps 2"]:
    """Turns a head's outputs into positions at each of `steps` future steps.

    With a `degree` of 0, `points` has one for each step. Otherwise its first point shifts the whole curve, and the
    others are coefficients of Legendre polynomials, which are multiplied by the time. `ramp` is as for `ramped`.
    """
    if not degree:
        return ramped(points, ramp)
    times = np.arange(1, steps + 1)[:, None]
    shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, steps), degree - 1) / 2.0 ** np.arange(degree)
    basis = np.column_stack([np.full(steps, 0.25), shapes * times * (ramp or 1 / steps)])
    return exact_matmul(points.mT, basis.T.astype(np.float32)).mT
