"""What a forecast file says of each point: its position, velocity, heading and region."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from data_pipeline.graphs import geometry
from jaxmotion.evaluation.general import LEVEL
from jaxmotion.forecast import Forecast

Points = dict[str, Float[np.ndarray, "agents modes steps"]]  # by the name of the column in a CSV file
ToOwnFrame = Callable[[str, np.ndarray], np.ndarray]  # from a scene's ID and points in metres

REGION = ("region_half_length", "region_half_width", "region_angle")
PARQUET_NAMES = {
    "x": "predicted_trajectory_x",
    "y": "predicted_trajectory_y",
    "vx": "predicted_velocity_x",
    "vy": "predicted_velocity_y",
    "heading": "predicted_heading",
    **{name: name for name in REGION},
}


def points_of(forecast: Forecast, positions_only: bool = False, own_frame: ToOwnFrame | None = None) -> Points:
    """All that the forecast has, in the map frame or else in `own_frame`."""
    points = _named(("x", "y"), forecast.trajectories)
    if not positions_only and forecast.velocities is not None:
        points |= _named(("vx", "vy"), forecast.velocities)
    if not positions_only and forecast.future_headings is not None:
        points["heading"] = forecast.future_headings
    if not positions_only and forecast.has_regions:
        points |= _named(REGION, forecast.regions(LEVEL))
    return _converted(points, lambda metres: own_frame(forecast.scene_id, metres)) if own_frame else points


def _named(names: tuple[str, ...], values: np.ndarray) -> Points:
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))


def _converted(points: Points, convert: Callable[[np.ndarray], np.ndarray]) -> Points:
    """A frame may be mirrored, or in degrees that differ along x and y, so it is probed around each point."""
    metres = points["x"] + 1j * points["y"]
    places, east, north = (geometry.as_complex(convert(geometry.as_points(metres + step))) for step in (0, 1, 1j))

    def mapped(vectors: np.ndarray) -> np.ndarray:
        return vectors.real * (east - places) + vectors.imag * (north - places)

    own = {"x": places.real, "y": places.imag}
    if "vx" in points:
        own |= _named(("vx", "vy"), geometry.as_points(mapped(points["vx"] + 1j * points["vy"])))
    if "heading" in points:
        own["heading"] = np.angle(mapped(np.exp(1j * points["heading"])))
    if REGION[0] in points:
        length, width, angle = (points[name] for name in REGION)
        along, across = mapped(length * np.exp(1j * angle)), mapped(1j * width * np.exp(1j * angle))
        # The ellipse along cos t + across sin t is the sum of two circles that turn opposite ways.
        forwards, backwards = (along - 1j * across) / 2, (along + 1j * across) / 2
        axes = np.abs(forwards) + np.abs(backwards), np.abs(np.abs(forwards) - np.abs(backwards))
        own |= zip(REGION, (*axes, np.angle(forwards * backwards) / 2), strict=True)
    return own
