"""Scenes side by side with their errors, to show where a run fails, alone or beside another."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from data_pipeline.graphs import geometry
from data_pipeline.scene import Scene
from data_pipeline.system import files
from jaxmotion.display import scene_plot
from jaxmotion.evaluation.failures import Case
from jaxmotion.evaluation.joint import likeliest, rows_of, worlds_of
from jaxmotion.evaluation.protocols import protocol_of
from jaxmotion.forecast import Forecast

FORMATS = (".png", ".svg")
_ERROR = "#e0102f"
_INCHES = 5.2  # of a panel's side


def save_failures(path: files.PathLike, cases: Sequence[Case], names: Sequence[str]) -> None:
    """`names` are those of the runs whose forecasts each case has."""
    extension = files.output_format(path, FORMATS)
    with files.atomic(path) as draft:
        draw(cases, names).savefig(draft, format=extension[1:], dpi=100)


def draw(cases: Sequence[Case], names: Sequence[str]) -> Figure:
    """A panel for each case and run. The panels of one case stand side by side, and show the same square."""
    columns = len(names) * math.ceil(math.sqrt(len(cases) / len(names)))
    rows = math.ceil(len(cases) * len(names) / columns)
    figure = Figure(figsize=(max(_INCHES * columns, 7), (_INCHES + 0.4) * rows + 0.8), layout="constrained")
    keys: dict = {}
    for number, case in enumerate(cases):
        protocol = protocol_of(case.scene.spec)
        everything = [forecast.trajectories for forecast in case.forecasts]
        for run, (name, forecast, error) in enumerate(zip(names, case.forecasts, case.errors, strict=True)):
            axes = figure.add_subplot(rows, columns, number * len(names) + run + 1)
            in_blue = dataclasses.replace(forecast, joint=False)  # worlds' colours would hide the errors
            scene_plot.draw_on(axes, case.seen, in_blue, everything)
            keys |= {key.get_label(): key for key in scene_plot.legend(case.seen, in_blue)}
            title = name
            if not np.isnan(error):
                _draw_errors(axes, case.scene, forecast)
                title += f": {protocol.title(protocol.criterion)} {error:.2f} m"
                keys["error"] = Line2D([], [], color=_ERROR, linewidth=2, label="final error of the best forecast")
            axes.set_title(f"{case.scene.id}\n{title}", parse_math=False, fontsize=11)
    figure.legend(handles=list(keys.values()), loc="outside lower center", ncols=max(2 * columns, 3), frameon=False)
    return figure


def _draw_errors(axes: Axes, scene: Scene, forecast: Forecast) -> None:
    """A line from each scored agent's last true position to its nearest mode, or to the nearest world."""
    protocol = protocol_of(scene.spec)
    tracks = protocol.tracks(scene)
    rows = rows_of(scene, forecast, tracks)
    if protocol.joint:
        modes = worlds_of(scene, forecast, tracks, protocol.modes).positions
    else:
        modes, _ = likeliest(forecast.trajectories[rows], forecast.probabilities[rows], protocol.modes)
    steps = protocol.judged_steps(scene.spec)
    actors = np.arange(len(tracks))
    last = steps[scene.tracks.present[tracks][:, scene.now + 1 + steps].cumsum(axis=1).argmax(axis=1)]
    ends, truth = modes[actors, :, last], scene.future[tracks, last]
    distances = np.abs(geometry.as_complex(ends - truth[:, None]))
    best = distances.mean(axis=0).argmin() if protocol.joint else distances.argmin(axis=1)
    lines = np.stack([ends[actors, best], truth], axis=1)
    axes.add_collection(LineCollection(list(lines), colors=_ERROR, linewidths=2, zorder=6), autolim=False)
