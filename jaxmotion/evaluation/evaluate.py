"""A model's metrics on a split, beside those of constant velocity."""

from typing import Any, NamedTuple

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.scene import Scene, Scenes
from jaxmotion.evaluation.metrics import MODE_COUNTS, agent_metrics
from jaxmotion.forecast import Forecast
from jaxmotion.forecasting import Forecaster
from jaxmotion.models.constant_velocity import constant_velocity
from jaxmotion.training import cluster

Row = dict[str, float]
Columns = dict[str, np.ndarray]  # for each metric, a value for each scene

_TABLE = {"minADE": "min_ade", "minFDE": "min_fde", "miss rate": "miss_rate", "brier-minFDE": "brier_min_fde"}


class Evaluation(NamedTuple):
    scene_ids: list[str]
    model: Columns
    constant_velocity: Columns
    lane_use: Columns  # empty unless the model selects lanes

    def summary(self) -> dict[str, Any]:
        return {
            "scenes": len(self.scene_ids),
            **means(self.model),
            **self.lane_shares(),
            "constant_velocity": means(self.constant_velocity),
        }

    def lane_shares(self) -> dict[str, float]:
        """Of all agents' edges to lane vectors in reach: those that were used, and those that found no room."""
        if not self.lane_use:
            return {}
        in_reach = max(self.lane_use["in_reach"].sum(), 1)
        return {f"lane_share_{name}": float(self.lane_use[name].sum() / in_reach) for name in ("used", "overflow")}

    def table(self, name: str) -> str:
        rows = {name: means(self.model), "constant velocity": means(self.constant_velocity)}
        width = max(map(len, rows))
        lines = [f"{f'{len(self.scene_ids):,} scenes':{width}}  K" + "".join(f"{title:>14}" for title in _TABLE)]
        for k in MODE_COUNTS:
            for label, row in rows.items():
                lines.append(f"{label:{width}}  {k}" + "".join(f"{row[f'{m}_{k}']:14.3f}" for m in _TABLE.values()))
        if shares := self.lane_shares():
            lines.append("Lanes used: {:.1%}. Selected but over the budget: {:.1%}.".format(*shares.values()))
        return "\n".join(lines)


def means(columns: Columns) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in columns.items()}


def focal_metrics(scene: Scene, forecast: Forecast) -> dict[str, float]:
    row = forecast.track_ids.index(scene.tracks.ids[scene.focal])
    return agent_metrics(forecast.trajectories[row], forecast.probabilities[row], scene.future[scene.focal])


def evaluate(forecaster: Forecaster, scenes: Scenes) -> Evaluation:
    def score(scene: Scene, forecast: Forecast) -> tuple[str, Row, Row, Row]:
        _require_truth(scene)
        use = forecast.lane_use
        lanes = {name: getattr(use, name).sum() for name in ("in_reach", "used", "overflow")} if use else {}
        return scene.id, focal_metrics(scene, forecast), focal_metrics(scene, constant_velocity(scene)), lanes

    cluster.from_first_host(lambda: _require_truth(scenes[0]))
    ids, *tables = zip(*forecaster.map(scenes, score), strict=True)
    return Evaluation(
        list(ids), *({name: np.array([row[name] for row in rows]) for name in rows[0]} for rows in tables)
    )


def _require_truth(scene: Scene) -> None:
    if not scene.has_truth:
        raise InputError(
            f"Scene {scene.id} has no future to compare with. Evaluate --split val, or use `jaxmotion predict`."
        )
