"""Vehicles and their drivers. Each has a type of its own in SUMO."""

from typing import Any, NamedTuple

import numpy as np

from data_pipeline.scene import AgentType


class Body(NamedTuple):
    """A kind of vehicle. The pairs are ranges."""

    sumo_class: str
    type: AgentType
    share: float
    length: tuple[float, float]
    width: tuple[float, float]
    acceleration: tuple[float, float]
    top_speed: tuple[float, float] = (50, 50)

    def size(self, random: np.random.Generator) -> tuple[float, float]:
        return random.uniform(*self.length), random.uniform(*self.width)


CAR = Body("passenger", AgentType.VEHICLE, 0.905, (3.8, 5.3), (1.65, 2.1), (1.4, 3.5))
BODIES = (
    CAR,
    Body("truck", AgentType.VEHICLE, 0.035, (6, 13), (2.2, 2.6), (0.9, 1.8), (22, 28)),
    Body("bus", AgentType.BUS, 0.02, (10, 13), (2.4, 2.6), (0.8, 1.4), (20, 28)),
    Body("motorcycle", AgentType.MOTORCYCLIST, 0.015, (1.9, 2.4), (0.7, 0.9), (1.8, 3.5)),
    Body("bicycle", AgentType.CYCLIST, 0.025, (1.6, 1.9), (0.55, 0.7), (0.6, 1.4), (3, 8)),
)


class Habits(NamedTuple):
    """What the drivers of one place have in common."""

    vigour: float  # a factor on accelerations
    headway: float  # seconds
    patience: float  # seconds at a stop sign

    @classmethod
    def drawn(cls, random: np.random.Generator) -> "Habits":
        return cls(random.uniform(0.75, 1.2), random.uniform(0.75, 1.4), random.uniform(0.1, 0.9))


def driver(random: np.random.Generator, body: Body, habits: Habits, abrupt: bool) -> dict[str, Any]:
    """The attributes of a vType. An `abrupt` driver brakes late and evenly, and the others as the IDM does."""
    wait = random.exponential(habits.patience)
    common = {
        "vClass": body.sumo_class,
        "maxSpeed": random.uniform(*body.top_speed),
        "desiredMaxSpeed": 50,
        "speedFactor": float(np.clip(random.normal(1, 0.14), 0.6, 1.4)),
        "speedDev": 0,
        "emergencyDecel": 9,
        "tau": max(habits.headway * random.lognormal(0, 0.25), 0.6),
        "minGap": random.uniform(1.3, 3.8),
        "startupDelay": random.exponential(0.35),
        "impatience": random.uniform(0, 0.6),
        "jmStoplineGap": random.uniform(0, 3),
        "jmStopSignWait": wait,
        "jmAllwayStopWait": wait,
        "jmTimegapMinor": random.uniform(0.8, 2.5),
        "jmDriveAfterYellowTime": random.uniform(0, 2.5),
        "jmCrossingGap": random.uniform(3, 10),
        "lcSpeedGain": random.lognormal(-0.8, 1),
        "lcKeepRight": random.uniform(0, 0.3),
        "lcStrategic": random.lognormal(0, 0.7),
        "lcAssertive": random.uniform(1, 2),
    }
    acceleration = random.uniform(*body.acceleration) * habits.vigour
    braking = random.uniform(1.3, 3.2) * habits.vigour
    if abrupt:
        wavering = {"sigma": random.uniform(0.1, 0.6), "sigmaStep": 0.2 * random.integers(5, 15)}
        return common | wavering | {"carFollowModel": "Krauss", "accel": 0.7 * acceleration, "decel": braking}
    return common | {"carFollowModel": "IDM", "accel": acceleration, "decel": braking, "delta": random.uniform(2.5, 6)}
