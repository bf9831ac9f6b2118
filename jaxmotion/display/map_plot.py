"""A scene's map from above: lanes with their directions, boundaries, crossings, stop lines and lights."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from data_pipeline.graphs import geometry
from data_pipeline.scene import Light, Scene

_LANE, _BOUNDARY, _CROSSING, _STOP_LINE = "#d3d6db", "#b4b9c1", "#f3ecd2", "#8a4a3c"
_LIGHTS = {
    **dict.fromkeys([Light.STOP, Light.FLASHING_STOP], "#d92b2b"),
    **dict.fromkeys([Light.CAUTION, Light.FLASHING_CAUTION], "#f0c000"),
    Light.GO: "#1fa24a",
}
_STRETCHES = 6  # with an arrowhead each, of a lane that is as long as the view is wide
_ARROWHEAD = np.array([1, -1 + 0.7j, -1 - 0.7j]) / 140  # in widths of the view


def draw_map(axes: Axes, scene: Scene) -> None:
    """It lies under all else that is drawn. The lights are as they are now, each where its lane begins."""
    lines = scene.lanes.centrelines
    axes.add_collection(PolyCollection(scene.crossings.split(), facecolors=_CROSSING, zorder=0))
    axes.add_collection(LineCollection(scene.boundaries.split(), colors=_BOUNDARY, linewidths=0.6, zorder=0))
    axes.add_collection(LineCollection(lines.split(), **_centrelines(scene), zorder=0))
    if len(scene.stop_lines.lengths):
        axes.add_collection(LineCollection(scene.stop_lines.split(), colors=_STOP_LINE, linewidths=1.6, zorder=1))
    for lane, colour in _lit_lanes(scene).items():
        axes.plot(*lines.points[lines.starts[lane]], "H", color=colour, markersize=6, zorder=4)


def map_legend(scene: Scene) -> list[Artist]:
    """A key for each part that this map has."""
    entries = [
        (len(scene.lanes.ids), Line2D([], [], **_centrelines(scene), marker=">", ms=4, label="lane centrelines")),
        (len(scene.boundaries.lengths), Line2D([], [], color=_BOUNDARY, linewidth=0.8, label="lane boundaries")),
        (len(scene.crossings.lengths), Patch(color=_CROSSING, label="crossings")),
        (len(scene.stop_lines.lengths), Line2D([], [], color=_STOP_LINE, linewidth=1.6, label="stop lines")),
        (_lit_lanes(scene), Line2D([], [], color=_LIGHTS[Light.STOP], ls="", marker="H", label="traffic lights")),
    ]
    return [key for shown, key in entries if shown]


def draw_directions(axes: Axes, scene: Scene, view_metres: float) -> None:
    """An arrowhead in the middle of each stretch of a lane, sized for a view that is this wide."""
    lines = scene.lanes.centrelines
    if not len(lines.lengths):
        return
    stretches = (_STRETCHES * lines.metres / view_metres).astype(int) + 1
    starts, moves, _ = geometry.line_vectors(lines.resampled(8 * stretches + 1))
    directions = geometry.direction(moves[3::8] + moves[4::8], 0)
    corners = geometry.as_points(starts[4::8, None] + directions[:, None] * _ARROWHEAD * view_metres)
    axes.add_artist(PathPatch(Path.make_compound_path_from_polys(corners), color=_BOUNDARY, linewidth=0, zorder=0))


def _lit_lanes(scene: Scene) -> dict[int, str]:
    if (lights := scene.lanes.lights) is None:
        return {}
    firsts = np.unique(scene.lanes.ids, return_index=True)[1]  # the pieces of a long lane share its ID
    return {lane: _LIGHTS[lights[lane, -1]] for lane in firsts if lights[lane, -1] in _LIGHTS}


def _centrelines(scene: Scene) -> dict[str, Any]:
    return {"color": _LANE, "linewidth": 1.2, "linestyle": ":" if len(scene.boundaries.lengths) else "-"}
