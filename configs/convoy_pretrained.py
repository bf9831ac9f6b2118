"""Trains on from `pretrained:convoy`, on any dataset: docs/pretrained.md.

jaxmotion train --config convoy_pretrained --data DATA --workdir RUN
"""

from ml_collections import ConfigDict

from . import convoy, convoy_sumo

RECIPE = {
    **convoy_sumo.RECIPE,
    "init_from": "pretrained:convoy",
    # The clock of those weights, to which the scenes are resampled.
    "train.observed_steps": 20,
    "train.future_steps": 60,
    "train.step_seconds": 0.1,
    "train.faults": 0.0,  # real tracks bring their own
    "train.plain_logs": 0.0,
    "graph.ego_plan_share": 0.0,
    "graph.train_standing": False,
    "model.likeliest_weight": 0.0,
    "optimizer.learning_rate": 1e-3,
    "train.epochs": 16,
    "train.batch_size": 16,
}
# For Argoverse 1's benchmark, which scores one agent and needs no worlds, plans or regions.
# Without worlds, few standing agents are trained.
BEST = {
    "graph.unscored_weight": 0.15,
    "graph.plan_share": 0.0,
    "model.world_passes": 0,
    "model.scales": False,
    "optimizer.schedule": "linear",
    "train.epochs": 96,
    "train.batch_size": 32,
}


def get_config(variants: str = "") -> ConfigDict:
    return convoy.with_recipe(RECIPE, variants, {"best": BEST})
