"""How likely each of an agent's plans is to end in a collision."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from data_pipeline import clocks
from data_pipeline.motion import as_complex
from data_pipeline.scene import DatasetSpec, Scene
from jaxmotion.forecast import Forecast
from jaxmotion.inference import collisions
from jaxmotion.inference.alternatives import Alternatives, forecast_under
from jaxmotion.inference.any_clock import plan_on_clock
from jaxmotion.inference.ensemble import merge
from jaxmotion.inference.single_scene import SceneForecaster
from jaxmotion.inference.sizes import latest_sizes
from jaxmotion.regions import Calibration

_LONGEST_STEP = 0.1  # seconds between two tests of the boxes, so that they don't pass through each other
_LEVEL = 0.9  # at which a calibration sets the size of the spread


@dataclasses.dataclass(frozen=True, eq=False)
class Risk:
    """What `Predictor.risk` and `Stream.risk` say about an agent's plans, with a row for each plan.

    Attributes:
        track_ids: the other agents.
        seconds: [future steps], the time of each after the present.
        by_agent: [plans, other agents, future steps], the probability of a collision with that agent by that time.
    """

    track_ids: tuple[str, ...]
    seconds: Float[np.ndarray, "steps"]
    by_agent: Float[np.ndarray, "plans others steps"]

    @property
    def over_time(self) -> Float[np.ndarray, "plans steps"]:
        """The probability of any collision by each step. The other agents count as independent of each other."""
        return 1 - (1 - self.by_agent).prod(axis=1)

    @property
    def probability(self) -> Float[np.ndarray, "plans"]:
        """Of any collision before the plan's end."""
        return self.over_time[:, -1]

    @property
    def time_to_collision(self) -> Float[np.ndarray, "plans"]:
        """The mean seconds to the first collision, if there is one. Infinite where the probability is 0."""
        firsts = np.diff(self.over_time, axis=1, prepend=0)
        total = firsts.sum(axis=1)
        return np.divide(firsts @ self.seconds, total, out=np.full(len(total), np.inf), where=total > 0)

    @property
    def collides_with(self) -> tuple[str | None, ...]:
        """For each plan, the ID of the agent that it is likeliest to collide with. None where the probability is 0."""
        return tuple(self.track_ids[own.argmax()] if own.any() else None for own in self.by_agent[:, :, -1])


def assess(
    members: Sequence[tuple[SceneForecaster, str]],
    calibration: Calibration | None,
    scene: Scene,
    track: int,
    plans: Float[np.ndarray, "plans steps 2"],
    clock: DatasetSpec,
) -> Risk:
    """For checked plans at the future steps of `clock`. Each member is a forecaster and the name of its model."""
    parts = math.ceil(clock.step_seconds / _LONGEST_STEP - 1e-6)
    step = round(clock.step_seconds / parts, 12)
    fine = dataclasses.replace(clock, future_steps=clock.future_steps * parts, step_seconds=step)
    plans = plan_on_clock(scene.past[track, -1], plans, clock, fine)
    found = _merged([forecast_under(*member, scene, track, plans, fine) for member in members])
    forecast = found.forecast
    forecast.require_finite()
    assert forecast.future_headings is not None
    seconds = clocks.future_times(fine)
    sizes = latest_sizes(scene)
    planned = Forecast("", (), plans[:, None], np.ones((len(plans), 1)), headings=np.full(len(plans), found.heading))
    headings = planned.with_motion(seconds).future_headings
    assert headings is not None
    own = collisions.Planned(as_complex(plans), headings[:, 0], sizes[track])
    row_sizes = np.zeros((len(forecast.track_ids), 2))
    row_sizes[found.rows] = sizes[found.others]
    spread = forecast.any_spread if calibration is None else forecast.any_spread * _widening(calibration, seconds)
    centres = as_complex(forecast.trajectories)
    others = collisions.Uncertain(centres, forecast.future_headings, row_sizes, spread, forecast.probabilities)
    by_agent = collisions.touched_by(own, others, found.rows)[..., parts - 1 :: parts]
    return Risk(tuple(scene.tracks.ids[other] for other in found.others), clocks.future_times(clock), by_agent)


def _merged(members: Sequence[Alternatives]) -> Alternatives:
    """An ensemble's, with a row for each combination of its members' rows that occurs."""
    first = members[0]
    if len(members) == 1 or not len(first.others):
        return first
    kept, rows = np.unique([member.rows.ravel() for member in members], axis=1, return_inverse=True)
    forecast = merge([member.forecast.take(own) for member, own in zip(members, kept, strict=True)])
    return first._replace(forecast=forecast, rows=rows.reshape(first.rows.shape))


def _widening(calibration: Calibration, seconds: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "steps 3"]:
    """Factors on a spread, with which a mode's own region at `_LEVEL` has the size of its calibrated one."""
    level = min(_LEVEL, calibration.levels[-1])
    factors = _radius(calibration.at(level, seconds)) / _radius(np.array(-math.log(1 - level)))
    return np.stack([factors, factors, np.ones_like(factors)], axis=-1)


def _radius(surprise: np.ndarray) -> np.ndarray:
    """The r beyond which a mode has the probability exp(-surprise), by Newton's method on r - log(1 + r)."""
    radius = surprise + np.sqrt(2 * surprise) + 1e-6
    for _ in range(4):
        radius = radius - (radius - np.log1p(radius) - surprise) * (1 + radius) / radius
    return radius
