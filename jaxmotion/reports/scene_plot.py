"""One scene from above, in the map frame."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from data_pipeline import files
from data_pipeline.scene import Scene
from jaxmotion.forecast import Forecast

FORMATS = (".png", ".svg")
_LANE, _KEPT, _OTHER, _PAST, _TRUTH = "#d3d6db", "#7cc796", "#7d8591", "#e08a00", "#111111"
_SHADES = ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 128)))


def save_plot(path: files.PathLike, scene: Scene, forecast: Forecast) -> None:
    extension = files.output_format(path, FORMATS)
    with files.atomic(path) as draft:
        draw(scene, forecast).savefig(draft, format=extension[1:], dpi=120)


def draw(scene: Scene, forecast: Forecast) -> Figure:
    figure = Figure(figsize=(7.2, 7), layout="constrained")
    axes = figure.subplots()
    rows = [scene.tracks.ids.index(track) for track in forecast.track_ids]
    axes.add_collection(LineCollection(scene.lanes.centrelines.split(), colors=_LANE, linewidths=1.2, zorder=0))
    if forecast.lane_use:
        kept = scene.lanes.centrelines.take(np.setdiff1d(forecast.lane_use.kept, [-1]))
        axes.add_collection(LineCollection(kept.split(), colors=_KEPT, linewidths=2.5, zorder=1))
    for row, past in enumerate(scene.past):
        colour, width = (_PAST, 2.4) if row in rows else (_OTHER, 1.2)
        axes.plot(*past.T, color=colour, linewidth=width, zorder=3)
        axes.plot(*past[-1], "s" if row == scene.ego else "o", color=colour, markersize=6, zorder=5)

    shade = ScalarMappable(Normalize(0, np.ceil(10 * forecast.probabilities.max()) / 10), _SHADES)
    for row, modes, probabilities in zip(rows, forecast.trajectories, forecast.probabilities, strict=True):
        for mode in np.argsort(probabilities):  # the likeliest on top
            line, blue = np.vstack([scene.past[row, -1], modes[mode]]), shade.to_rgba(probabilities[mode])
            axes.plot(*line.T, color=blue, linewidth=2, marker="o", markevery=[-1], markersize=6, zorder=2)
        axes.plot(*scene.future[row].T, "--", color=_TRUTH, linewidth=1.2, marker="*", markevery=[-1], ms=10, zorder=4)

    _frame(axes, np.vstack([scene.tracks.position[rows].reshape(-1, 2), forecast.trajectories.reshape(-1, 2)]))
    axes.set_title(f"Scene {scene.id} ({scene.city})", parse_math=False)
    figure.colorbar(shade, ax=axes, label="probability", shrink=0.6)
    figure.legend(handles=_legend(scene, forecast), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _frame(axes: Axes, points: np.ndarray) -> None:
    """A square view around the points, with a scale bar."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    (x, y), half = (low + high) / 2, max((high - low).max() / 2 + 8, 20)
    axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal", xticks=[], yticks=[])
    metres = next((length for length in (100, 50, 20) if length < half / 2), 10)
    axes.add_artist(AnchoredSizeBar(axes.transData, metres, f"{metres} m", "lower left", pad=0.6, frameon=False))


def _legend(scene: Scene, forecast: Forecast) -> list[Line2D]:
    entries = [
        (True, Line2D([], [], color=_PAST, linewidth=2.4, marker="o", label="past")),
        (True, Line2D([], [], color=_SHADES(0.7), linewidth=2, marker="o", label="forecasts")),
        (scene.has_truth, Line2D([], [], color=_TRUTH, linestyle="--", marker="*", markersize=10, label="truth")),
        (len(forecast.track_ids) < len(scene.past), Line2D([], [], color=_OTHER, marker="o", label="other agents")),
        (scene.ego is not None, Line2D([], [], color=_OTHER, linestyle="", marker="s", label="ego vehicle")),
        (len(scene.lanes.ids) > 0, Line2D([], [], color=_LANE, label="lane centrelines")),
        (forecast.lane_use is not None, Line2D([], [], color=_KEPT, linewidth=2.5, label="selected lanes")),
    ]
    return [line for shown, line in entries if shown]
