"""A model's metrics on a split, beside those of constant velocity."""

from typing import Any, NamedTuple

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.scene import Category, Scene, Scenes
from jaxmotion.evaluation.metrics import MODE_COUNTS, agent_metrics
from jaxmotion.evaluation.worlds import as_worlds, summarise_worlds, world_metrics
from jaxmotion.forecast import Forecast
from jaxmotion.forecasting import Forecasting
from jaxmotion.models.constant_velocity import constant_velocity
from jaxmotion.training import cluster

Row = dict[str, float]
Columns = dict[str, np.ndarray]  # for each metric, a value for each scene

_TABLE = {"minADE": "min_ade", "minFDE": "min_fde", "miss rate": "miss_rate", "brier-minFDE": "brier_min_fde"}


_WORLDS = (
    "Best of 6 worlds, {actors:,} actors: avgMinADE {avg_min_ade_6:.3f}, avgMinFDE {avg_min_fde_6:.3f}, "
    "avgBrierMinFDE {avg_brier_min_fde_6:.3f}, missed {actor_miss_rate_6:.1%}, colliding {actor_collision_rate_6:.1%}."
)


class Evaluation(NamedTuple):
    scene_ids: list[str]
    model: Columns
    constant_velocity: Columns
    lane_use: Columns  # empty unless the model selects lanes
    worlds: Columns  # empty unless the dataset scores several agents of a scene

    def summary(self) -> dict[str, Any]:
        return {
            "scenes": len(self.scene_ids),
            **means(self.model),
            **self.lane_shares(),
            **(summarise_worlds(self.worlds) if self.worlds else {}),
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
        if self.worlds:
            lines.append(_WORLDS.format(**summarise_worlds(self.worlds)))
        if shares := self.lane_shares():
            lines.append("Lanes used: {:.1%}. Selected but over the budget: {:.1%}.".format(*shares.values()))
        return "\n".join(lines)


def means(columns: Columns) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in columns.items()}


def focal_metrics(scene: Scene, forecast: Forecast) -> dict[str, float]:
    row = forecast.track_ids.index(scene.tracks.ids[scene.focal])
    return agent_metrics(forecast.trajectories[row], forecast.probabilities[row], scene.future[scene.focal])


def joint_metrics(scene: Scene, forecast: Forecast) -> dict[str, float]:
    """Of the scored agents whose whole future is known."""
    tracks = [track for track in scene.agents(Category.SCORED) if not np.isnan(scene.future[track]).any()]
    rows = [forecast.track_ids.index(scene.tracks.ids[track]) for track in tracks]
    return world_metrics(*as_worlds(forecast.trajectories[rows], forecast.probabilities[rows]), scene.future[tracks])


def evaluate(forecaster: Forecasting, scenes: Scenes, worlds: bool = True) -> Evaluation:
    """With `worlds`, the multi-agent metrics too, if the dataset scores other agents than the focal one."""

    def score(scene: Scene, forecast: Forecast) -> tuple[str, Row, Row, Row, Row]:
        _require_truth(scene)
        use = forecast.lane_use
        lanes = {name: getattr(use, name).sum() for name in ("in_reach", "used", "overflow")} if use else {}
        joint = joint_metrics(scene, forecast) if worlds else {}
        return scene.id, focal_metrics(scene, forecast), focal_metrics(scene, constant_velocity(scene)), lanes, joint

    def has_worlds() -> bool:
        """A sample decides, since a model of the focal agent needs a further pass to find the other agents."""
        _require_truth(scenes[0])
        sample = np.unique(np.linspace(0, len(scenes) - 1, 32).astype(int)).tolist()
        return worlds and any(len(scenes[index].agents(Category.SCORED)) > 1 for index in sample)

    worlds = cluster.from_first_host(has_worlds)
    ids, *tables = zip(*forecaster.map(scenes, score, "scored" if worlds else "focal"), strict=True)
    return Evaluation(
        list(ids), *({name: np.array([row[name] for row in rows]) for name in rows[0]} for rows in tables)
    )


def _require_truth(scene: Scene) -> None:
    if not scene.has_truth:
        raise InputError(
            f"Scene {scene.id} has no future to compare with. Evaluate --split val, or use `jaxmotion predict`."
        )
