"""The report's scenes, as the coordinates of SVG shapes in a square from -100 to 100, with north up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from data_pipeline.scene import Scenes
from jaxmotion.display import charts
from jaxmotion.display.scene_plot import view
from jaxmotion.evaluation.failures import Case, case_of
from jaxmotion.evaluation.general import LEVEL
from jaxmotion.evaluation.joint import rows_of
from jaxmotion.evaluation.protocols import protocol_of
from jaxmotion.evaluation.results import Evaluation
from jaxmotion.forecast import Forecast
from jaxmotion.inference.predictor import Predictor

_EACH = 3  # scenes of each kind
_MARGIN = 4  # around the scored agents, in units of the distance that counts as a move


def chosen_pictures(
    scenes: Scenes, models: Sequence[Predictor], evaluations: Sequence[Evaluation]
) -> dict[str, list[dict[str, Any]]]:
    """The first run's worst, typical and best scenes. Where windows overlap, they come from different blocks."""
    first = evaluations[0]
    errors = np.array([each.scene_errors() for each in evaluations])
    order = np.argsort(errors[0], kind="stable")[: np.isfinite(errors[0]).sum()]
    middle = max(len(order) - _EACH, 0) // 2

    def pictures(numbers: np.ndarray) -> list[dict[str, Any]]:
        distinct = np.sort(np.unique(first.blocks[numbers], return_index=True)[1])
        return [
            _picture(case_of(models, scenes[number])) | {"errors": errors[:, number]}
            for number in numbers[distinct[:_EACH]].tolist()
        ]

    return {"Worst": pictures(order[::-1]), "Typical": pictures(order[middle:]), "Best": pictures(order)}


def _picture(case: Case) -> dict[str, Any]:
    scene, forecasts = case.seen, case.forecasts
    protocol = protocol_of(scene.spec)
    tracks = protocol.tracks(scene)
    paths = scene.tracks.position[tracks]
    centre, half = view([paths, *(forecast.trajectories for forecast in forecasts)], _MARGIN * protocol.scale.moved)

    def placed(line: np.ndarray) -> np.ndarray:
        return (line - centre) * [100 / half, -100 / half]

    def steps(line: np.ndarray) -> str:
        """An underscore stands for a step without a position."""
        return " ".join("_" if np.isnan(x) else f"{x:.1f},{y:.1f}" for x, y in placed(line))

    def points(line: np.ndarray) -> str:
        return steps(line[~np.isnan(line[:, 0])])

    def ellipses(forecast: Forecast) -> list[list[float]]:
        """At the last step: the centre, the half-axes, and the angle in degrees, clockwise as on a screen."""
        rows = rows_of(scene, forecast, tracks)
        centres = placed(forecast.trajectories[rows, :, -1])
        shapes = forecast.regions(LEVEL)[rows, :, -1] * [100 / half, 100 / half, -180 / np.pi]
        return np.concatenate([centres, shapes], axis=-1).reshape(-1, 5).round(1).tolist()

    unseen = np.full((scene.now + 1, 2), np.nan)
    others = np.delete(scene.tracks.position, tracks, axis=0)
    traits = [labels[0] for name, labels in protocol.traits(case.scene).items() if name in ("manoeuvre", "speed")]
    return {
        "id": scene.id,
        "traits": traits if len(tracks) == 1 else [f"{len(tracks)} actors"],
        "metres": 2 * half,
        "pen": 1 if len(tracks) == 1 else 0.5,
        "lanes": [points(line) for line in scene.lanes.near(centre[None, None], 1.5 * half).centrelines.split()],
        "others": [steps(line) for line in others if (np.abs(placed(line)) < 100).all(axis=1).any()],
        "actors": [
            {"steps": steps(path), "past": points(path[: scene.now + 1]), "truth": points(path[scene.now :])}
            for path in paths
        ],
        "regions": {charts.colour(run): ellipses(own) for run, own in enumerate(forecasts) if own.has_regions},
        "modes": [
            {
                "colour": charts.colour(run),
                "opacity": round(0.25 + 0.75 * probability / forecast.probabilities[row].max(), 2),
                "line": points(np.vstack([path[scene.now], mode])),
                "steps": steps(np.vstack([unseen, mode])),
            }
            for run, forecast in reversed(list(enumerate(forecasts)))
            for path, row in zip(paths, rows_of(scene, forecast, tracks), strict=True)
            for mode, probability in zip(forecast.trajectories[row], forecast.probabilities[row], strict=True)
        ],
    }
