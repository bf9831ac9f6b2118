"""Minutes of clean tracks in one place, from which scenes are cut."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.ndimage import gaussian_filter1d

from data_pipeline.scene import AgentType, DatasetSpec
from data_pipeline.simulation.maps import RoadMap

SPEC = DatasetSpec("sumo", observed_steps=20, future_steps=60)
STEP = SPEC.step_seconds
_JOLT = 8.0  # m/s²
_WALKING = 0.25  # m/s: a slower pedestrian keeps the heading


class Track(NamedTuple):
    name: str
    type: AgentType
    size: tuple[float, float]
    first: int  # step
    position: Complex[np.ndarray, "own_steps"]  # of the centre
    heading: Float[np.ndarray, "own_steps"]
    parked: bool = False  # throughout


class Surprise(NamedTuple):
    """A driver begins to brake, or to pull out, for no visible reason."""

    row: int
    step: int
    braking: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    kind: str  # of place
    steps: int
    tracks: list[Track]
    map: RoadMap | None = None
    lights: Int[np.ndarray, "lanes steps"] | None = None
    surprises: tuple[Surprise, ...] = ()

    @functools.cached_property
    def position(self) -> Complex[np.ndarray, "tracks steps"]:
        return self._spread([track.position for track in self.tracks], complex(np.nan, np.nan))

    @functools.cached_property
    def velocity(self) -> Complex[np.ndarray, "tracks steps"]:
        return self._spread([np.gradient(track.position, STEP) for track in self.tracks], complex(np.nan, np.nan))

    @functools.cached_property
    def heading(self) -> Float[np.ndarray, "tracks steps"]:
        return self._spread([track.heading for track in self.tracks], np.nan)

    @functools.cached_property
    def types(self) -> Int[np.ndarray, "tracks"]:
        return np.array([track.type for track in self.tracks], int)

    @functools.cached_property
    def parked(self) -> Bool[np.ndarray, "tracks"]:
        return np.array([track.parked for track in self.tracks], bool)

    @functools.cached_property
    def whole(self) -> Bool[np.ndarray, "tracks steps"]:
        """Whether the track has every step of a scene with this present, and no jolt from a kink in SUMO's lanes."""
        whole = np.zeros((len(self.tracks), self.steps), bool)
        for row, track in enumerate(self.tracks):
            end = max(track.first + len(track.position) - SPEC.future_steps, 0)
            whole[row, track.first + SPEC.observed_steps - 1 : end] = True
            for jolt in track.first + np.flatnonzero(abs(np.diff(track.position, 2)) > _JOLT * STEP**2):
                whole[row, max(jolt - SPEC.future_steps, 0) : jolt + SPEC.observed_steps + 2] = False
        return whole

    def _spread(self, values: list[np.ndarray], missing: complex) -> np.ndarray:
        spread = np.full((len(self.tracks), self.steps), missing)
        for row, (track, own) in enumerate(zip(self.tracks, values, strict=True)):
            spread[row, track.first : track.first + len(own)] = own
        return spread


def walker(name: str, size: tuple[float, float], first: int, position: np.ndarray) -> Track:
    """A pedestrian, who faces the way of the last walk, or else of the first."""
    velocity = gaussian_filter1d(np.gradient(position, STEP), 2, mode="nearest")
    walking = abs(velocity) > _WALKING
    last = np.maximum.accumulate(np.where(walking, np.arange(len(walking)), np.argmax(walking)))
    return Track(name, AgentType.PEDESTRIAN, size, first, position, np.angle(velocity[last]))
