"""TSGN with its paper's recipe.

    jaxmotion train --config tsgn --data DATA --workdir RUN

Published, on Argoverse 1 validation: minADE 0.636, minFDE 0.916, miss rate 0.084.
"""

from ml_collections import ConfigDict

from .common import Variants, base_config, finish

_ONE_STAGE = {"graph.second_stage": False}
_AS_HIVT = {**_ONE_STAGE, "graph.near_lane_radius": 0.0, "graph.near_agent_radius": 50.0}

VARIANTS: Variants = {
    # Table II; the first is also Table III's second row
    "hivt_modules": _AS_HIVT,
    "no_second_stage": _ONE_STAGE,
    # Table III
    "raw_features": {**_AS_HIVT, "graph.extended": False},
    # Table IV
    "selection": {"graph.lane_budget": 0.5},
}


def get_config(variants: str = "") -> ConfigDict:
    config = base_config()
    graph = config.graph
    graph.extended = True
    graph.near_agent_radius = 20.0  # metres, in stage one
    graph.near_lane_radius = 20.0
    graph.radius = 50.0  # in stage two
    graph.second_stage = True
    graph.least_interval = 0.01  # seconds
    graph.least_travel = 6.0  # metres
    graph.lane_budget = 0.0

    model = config.model
    model.name = "tsgn"
    model.width = 128
    model.heads = 8
    model.dropout = 0.1
    model.temporal_layers = 4
    model.global_layers = 3
    model.gated = True
    model.winner_by_endpoint = True
    model.lanelet_threshold = 0.75  # of the receiver's mean score
    model.weigh_by_lanelet = True  # equation 27
    return finish(config, variants, VARIANTS)
