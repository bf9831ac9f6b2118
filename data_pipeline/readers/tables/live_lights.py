"""The traffic lights that a stream is told, by lane."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from data_pipeline.errors import InputError
from data_pipeline.readers.tables.detections import Notice
from data_pipeline.readers.tables.sampling import SLACK
from data_pipeline.scene import Lanes, Light

Lights = Mapping[Any, str]  # a state for each lane's ID

LASTS = 5.0  # seconds for which a state holds without being told again
_STATES = {light.name.lower(): light for light in Light} | {
    "red": Light.STOP,
    "yellow": Light.CAUTION,
    "amber": Light.CAUTION,
    "green": Light.GO,
    "flashing_red": Light.FLASHING_STOP,
    "flashing_yellow": Light.FLASHING_CAUTION,
}


class Told(NamedTuple):
    """The lights of one frame."""

    time: float
    lanes: Int[np.ndarray, "lights"]  # their IDs
    states: Int[np.ndarray, "lights"]


def checked(time: float, lights: Lights, known: Mapping[str, int]) -> tuple[Told, list[Notice]]:
    """`known` has the map's lane IDs, by their text. A light of another lane or state is left out."""
    if not isinstance(lights, Mapping):
        raise InputError(f"Frame at {time} s: lights is a {type(lights).__name__}. Give one such as {{17: 'red'}}.")
    found = {}
    notices = []
    for lane, state in lights.items():
        light = state if isinstance(state, Light) else _STATES.get(str(state).lower())
        place = f"Frame at {time} s: the light of lane {lane!r:.40} is not used."
        if str(lane) not in known:
            notices.append(Notice("light's lane", f"{place} The map has no lane with that ID."))
        elif light is None:
            notices.append(Notice("light's state", f"{place} It is {state!r:.40}. Give red, yellow, green or unknown."))
        else:
            found[known[str(lane)]] = light
    return Told(time, np.array([*found], int), np.array([*found.values()], int)), notices


def at_steps(told: tuple[Told, ...], lanes: Lanes, times: Float[np.ndarray, "steps"]) -> Int[np.ndarray, "lanes steps"]:
    """The latest state of each lane at each step. `told` is in the order of time."""
    lights = np.zeros((len(lanes.ids), len(times)), int)
    order = np.argsort(lanes.ids)
    for frame in told if len(order) else ():
        rows = order.take(np.searchsorted(lanes.ids, frame.lanes, sorter=order), mode="clip")
        near = lanes.ids[rows] == frame.lanes
        begin, end = np.searchsorted(times, [frame.time - SLACK, frame.time + LASTS])
        lights[rows[near], begin:end] = frame.states[near, None]
    return lights
