"""The projection from degrees to metres that Lanelet2's UtmProjector uses."""

import functools
from typing import Any

import numpy as np

Position = tuple[float, float]  # easting and northing, in metres
_SOUTH = 10_000_000  # the equator's northing, south of it


@functools.lru_cache(maxsize=64)
def projection(latitude: float, longitude: float) -> tuple[Any, np.ndarray]:
    """The pyproj.Proj of this origin's UTM zone, and the origin's own position, from which metres are counted."""
    import pyproj  # slow to import, and most commands never need it

    project = pyproj.Proj(proj="utm", zone=_zone(latitude, longitude), ellps="WGS84")
    return project, np.array(project(longitude, latitude))


def in_degrees(position: Position, near: np.ndarray) -> tuple[float, float]:
    """Its latitude and longitude, in the zone of a latitude and a longitude that lie near."""
    project, _ = projection(*near.tolist())
    easting, northing = position
    longitude, latitude = project(easting, northing - _SOUTH * (near[0] < 0 < northing), inverse=True)
    return latitude, longitude


def _zone(latitude: float, longitude: float) -> int:
    if 56 <= latitude < 64 and 3 <= longitude < 6:  # the west of Norway
        return 32
    if latitude >= 72 and 0 <= longitude < 42:  # Svalbard
        return 31 + 2 * int((longitude + 3) // 12)
    return int((longitude + 180) // 6) % 60 + 1
