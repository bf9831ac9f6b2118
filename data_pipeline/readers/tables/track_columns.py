"""The columns of a user's own table: their usual names and values, and the units that their names give."""

import re
from collections.abc import Collection

from data_pipeline.formats.headers import key

DEGREES = "deg"
PIXELS = "px"
METRES = {  # a unit
    **dict.fromkeys(("m", "metres", "meters"), 1.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **{"cm": 0.01, "mm": 0.001, "km": 1000.0},
}
TICKS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}  # a second
SPEEDS = {  # m/s a unit, by the end of a column's key
    **{f"{length}{per}": METRES[length] for length in ("cm", "mm", "ft", "m") for per in ("s", "ps", "pers", "sec")},
    **dict.fromkeys(("kmh", "kph", "kmph"), 1 / 3.6),
    "mph": 0.44704,
}
FRAMES = ("frame", "frame_id", "timestep", "step", "frame_number", "frame_index")
_OTHER_UNITS = {"px": PIXELS, "pixel": PIXELS, "pixels": PIXELS, "deg": DEGREES, "degrees": DEGREES}
_LONGITUDES = ("longitude", "lon", "lng", "long")
_LATITUDES = ("latitude", "lat")


def _positions(axis: str, *others: str) -> tuple[str, ...]:
    plain = (axis, f"position_{axis}", f"pos_{axis}", f"{axis}_center", f"center_{axis}", *others)
    return (*plain, *(f"{name}_{unit}" for unit in (*METRES, "px", "pixel", "pixels") for name in plain))


def _velocities(axis: str, direction: str) -> tuple[str, ...]:
    plain = [f"v{axis}", f"twist_linear_{axis}", f"linear_velocity_{axis}"]
    for word in ("velocity", "vel", "speed"):
        plain += [f"{word}_{axis}", f"{axis}_{word}", f"{word}_{direction}", f"{direction}_{word}"]
    return (*plain, *(f"{name}_{unit}" for unit in SPEEDS for name in plain))


NAMES = {
    "scene": (
        *("scene", "scene_id", "scenario_id", "scenario", "case_id"),
        *("recording_id", "recording", "sequence", "log_id"),
    ),
    "track": (
        *("track", "track_id", "agent_id", "object_id", "vehicle_id", "instance_id", "agent", "id"),
        *("pedestrian_id", "ped_id", "person_id", "actor_id"),
    ),
    "time": (
        *("time", "timestamp", "t", "time_s", "timestamp_s", "seconds", "datetime", "date_time"),
        *(f"{name}_{unit}" for unit in ("ms", "us", "ns") for name in ("time", "timestamp")),
        *FRAMES,
        *("t_s", "t_ms", "t_us", "t_ns", "time_sec", "time_seconds"),
    ),
    "x": (*_positions("x", "easting"), *_LONGITUDES, *(f"{name}_deg" for name in _LONGITUDES)),
    "y": (*_positions("y", "northing"), *_LATITUDES, *(f"{name}_deg" for name in _LATITUDES)),
    "type": ("type", "agent_type", "object_type", "class"),
    "heading": ("heading", "heading_rad", "yaw", "yaw_rad", "psi_rad", "heading_deg", "yaw_deg"),
    "vx": _velocities("x", "east"),
    "vy": _velocities("y", "north"),
    "length": ("length",),
    "width": ("width",),
    "role": ("role",),
    "split": ("split",),
}

FOCAL, EGO = 1, 2
ROLES = {"focal": FOCAL, "agent": FOCAL, "ego": EGO, "av": EGO, "other": 0, "others": 0, "": 0}
SPLITS = ("train", "val", "test")
SPLIT_NAMES = {"train": 0, "val": 1, "test": 2, "training": 0, "validation": 1, "valid": 1, "testing": 2}


def words(name: str) -> list[str]:
    """In lower case, from snake case, camel case or prose."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def length_unit(name: str) -> float | str | None:
    """Metres per unit, `DEGREES` or `PIXELS`, if a column's name says so."""
    if key(name) in (*_LONGITUDES, *_LATITUDES) or {*words(name)} & {"longitude", "latitude"}:
        return DEGREES
    units: dict[str, float | str] = {**METRES, **_OTHER_UNITS}
    return units.get(_suffix(name, (*NAMES["x"], *NAMES["y"]), units))


def speed_unit(name: str) -> float | None:
    """Metres a second per unit, if a column's name says so."""
    return next((SPEEDS[unit] for unit in sorted(SPEEDS, key=len, reverse=True) if key(name).endswith(unit)), None)


def ticks(name: str) -> float | None:
    """How many of a time column's units make a second, if its name says so."""
    return TICKS.get(_suffix(name, NAMES["time"], TICKS))


def _suffix(name: str, usual: Collection[str], units: Collection[str]) -> str:
    """The last word, which a usual name need not set apart."""
    own = words(name)
    if len(own) > 1 and own[-1] in units:
        return own[-1]
    return next((each.rpartition("_")[2] for each in usual if key(each) == key(name)), "")
