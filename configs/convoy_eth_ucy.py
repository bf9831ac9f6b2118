"""Convoy for all five sets of ETH/UCY. It has the variants of `convoy`, and `best`.

jaxmotion train --config convoy_eth_ucy --data DATA --workdir RUN
"""

from ml_collections import ConfigDict

from . import convoy

RECIPE = {
    "model.width": 64,
    "graph.neighbours": 6,
    "graph.scale_spread": 0.4,  # each set is tested in a place where people walk at another pace
    "graph.time_shift": 0.0,  # a scene starts at every step already
    "train.epochs": 12,
    "train.pack_size": 16,
}
# For the benchmark, which asks for 20 modes and not for their probabilities.
BEST = {"model.winners_only": True, "train.pack_size": 8}


def get_config(variants: str = "") -> ConfigDict:
    return convoy.with_recipe(RECIPE, variants, {"best": BEST})
