"""Convoy for INTERACTION, with worlds. It has the variants of `convoy`, and `best`.

jaxmotion train --config convoy_interaction --data DATA --workdir RUN
"""

from ml_collections import ConfigDict

from . import convoy

RECIPE = {
    **convoy.WORLDS,
    "model.passes": 1,
    "graph.types": True,
    # Its few maps are those that it is tested on, and it has many scenes of each.
    "graph.mirror": False,
    "graph.scale_spread": 0.0,
    "graph.drop": 0.0,
    "graph.time_shift": 0.0,
    "graph.unscored_weight": 0.3,
    "train.epochs": 16,
    "train.pack_size": 16,
}
# For the benchmark. Its tracks are smoothed, and a model that reads their differences doesn't suit a real tracker's.
BEST = {"model.differences": True, "optimizer.schedule": "linear", "train.epochs": 8}


def get_config(variants: str = "") -> ConfigDict:
    return convoy.with_recipe(RECIPE, variants, {"best": BEST})
