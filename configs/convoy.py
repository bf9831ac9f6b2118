"""Convoy, our own model, for Argoverse 1: docs/convoy.md.

jaxmotion train --config convoy --data DATA --workdir RUN
"""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from .common import TRACKER, Variants, base_config, finish
from .ranges import ABOVE_ZERO, BELOW_ONE, NOT_NEGATIVE, SHARE, Ranges, at_least, each

WORLDS = {"model.world_passes": 2, "graph.train_standing": True}
_NO_RAMP = {"model.output_ramp": 0.0}  # for `short` and `quick`; Convoy corrects velocities, and has none

VARIANTS: Variants = {
    "worlds": WORLDS,
    # For forecasts given a plan.
    "what_if": {"graph.plan_share": 0.6, "graph.more_plans": 0.5, "model.plan_departures": True},
    # For a tracker's noise and gaps, with regions.
    "tracker": {
        **TRACKER,
        "graph.fit_velocity": True,
        "model.track_filter": True,
        "model.scales": True,
        "model.learned_headings": False,
    },
    # For accelerators and whole datasets.
    "large": {
        "model.width": 256,
        "model.token_width": 128,
        "model.encoder_layers": 4,
        "model.passes": 3,
        "graph.neighbours": 16,
        "train.batch_size": 128,
        "train.pack_size": 16,
        "optimizer.learning_rate": 2e-3,
    },
}

RANGES: Ranges = {
    "graph.neighbours": ABOVE_ZERO,
    "graph.piece_length": at_least(0.1),
    **each(NOT_NEGATIVE, "graph", "lanes heading_distance unscored_weight"),
    **each(BELOW_ONE, "graph", "scale_spread drop time_shift"),
    **each(SHARE, "graph", "plan_share more_plans ego_plan_share"),
    "model.width": at_least(2),
    **each(ABOVE_ZERO, "model", "token_width passes unit"),
    **each(NOT_NEGATIVE, "model", "encoder_layers world_passes midway_weight likeliest_weight ranking_weight"),
}


def with_recipe(recipe: Mapping[str, Any], variants: str = "", own_variants: Variants | None = None) -> ConfigDict:
    """Convoy's config, with the dotted fields of `recipe` changed or added, and then with the variants."""
    config = base_config()
    graph = config.graph
    graph.neighbours = 8
    graph.lanes = 24  # map pieces
    graph.piece_length = 18.0  # metres
    graph.heading_distance = 2.0
    graph.unscored_weight = 0.4
    graph.train_standing = False
    graph.mirror = True
    graph.scale_spread = 0.15
    graph.drop = 0.1
    graph.time_shift = 0.6
    graph.plan_share = 0.15
    graph.more_plans = 0.0
    graph.ego_plan_share = 0.0
    graph.fit_velocity = False

    model = config.model
    model.name = "convoy"
    model.width = 96
    model.token_width = 32  # of a neighbour and of a map piece
    model.encoder_layers = 2
    model.passes = 2  # of each agent's own modes
    model.world_passes = 0  # 0: no worlds
    model.plan_departures = False  # whether an agent sees how a neighbour's plan departs from constant velocity
    model.differences = False  # whether it sees how velocities and headings change from step to step, for smooth tracks
    model.track_filter = False  # whether it learns to filter each agent's past, for tracks with noise
    model.scales = False  # whether it gives the size of its errors, from which regions are made
    model.learned_headings = True  # whether worlds have a head for headings; otherwise they follow the path
    model.winners_only = False  # whether gradients pass through the winning modes alone: quicker with many modes
    model.midway_weight = 0.0  # in the loss, of the least error at half the horizon, for use at shorter ones
    model.likeliest_weight = 0.0  # in the loss, of the likeliest mode's error, which keeps that mode central
    model.ranking_weight = 0.0  # of the same error for the logits, which then put a central mode first
    model.unit = 10.0  # metres; about the way that an agent goes in a second
    model.output_init = 0.2

    config.optimizer.update({"muon": True, "learning_rate": 4e-3, "weight_decay": 0.05, "beta2": 0.98})
    config.optimizer.update({"schedule": "cosine", "warmup": 0.03, "clip_norm": 1.0})
    config.train.update({"epochs": 40, "batch_size": 32, "pack_size": 8})
    config.update_from_flattened_dict(recipe)
    return finish(config, variants, {**VARIANTS, **(own_variants or {})}, _NO_RAMP, _NO_RAMP)


def get_config(variants: str = "") -> ConfigDict:
    return with_recipe({}, variants)
