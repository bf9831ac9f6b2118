"""The Convoy of `pretrained:convoy`, for the scenes of `jaxmotion generate`: docs/pretrained.md.

jaxmotion train --config convoy_sumo --data DATA --workdir RUN
"""

from ml_collections import ConfigDict

from . import convoy

RECIPE = {
    **convoy.VARIANTS["tracker"],
    "train.faults": 0.65,
    "train.plain_logs": 0.35,
    "graph.types": True,
    "graph.train_standing": True,
    "graph.lanes": 28,
    "graph.piece_length": 20.0,
    "graph.scale_spread": 0.2,
    "graph.ego_plan_share": 0.6,
    "model.world_passes": 1,
    "model.plan_departures": True,
    "model.midway_weight": 1.5,
    "model.likeliest_weight": 0.3,
    "train.epochs": 10,
}


def get_config(variants: str = "") -> ConfigDict:
    return convoy.with_recipe(RECIPE, variants)
