"""Refuses a new run whose config sets a field that its model would ignore.

A run that exists is not checked: it opens and resumes with whatever it stored.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from data_pipeline.errors import InputError
from jaxmotion.runs.config import flatten, load_config

# By model, a shipped config that has all its fields. `ftgn:backbone_only` gives VectorNet those of FTGN.
_CONFIGS = {
    "convoy": "convoy",
    "hivt_fast": "hivt_64_fast",
    "hivt": "hivt_64",
    "tsgn": "tsgn",
    "vectornet": "ftgn",
    "ftgn": "ftgn",
    "heterogcn": "heterogcn",
}


def require_all_used(config: ConfigDict) -> None:
    """A value that a shipped recipe has is let through, so that recipes and variants combine."""
    if config.model.name not in _CONFIGS:
        return
    fields = flatten(config.to_dict())
    recipes = [flatten(load_config(f"{_CONFIGS[config.model.name]}:{r}").to_dict()) for r in ("", "short", "quick")]
    for names, reason in _ignored(config):
        for field in names.split():
            if field in fields and all(fields[field] != recipe[field] for recipe in recipes):
                raise InputError(
                    f"config.{field} is {fields[field]!r}, which would have no effect {reason}. "
                    f"Leave it at {recipes[0][field]!r}."
                )
    if config.model.get("frozen_encoder") and (config.optimizer.weight_decay or not config.init_from):
        raise InputError(
            "config.model.frozen_encoder keeps a trained encoder as it is. Give its run as --config.init_from, "
            "and put the variant frozen_encoder last, so that optimizer.weight_decay is 0."
        )


def _ignored(config: ConfigDict) -> Iterator[tuple[str, str]]:
    """Fields, and when they have no effect."""
    model = config.model
    graph = config.graph
    if not (config.train.faults or config.train.plain_logs):
        yield "train.fault_noise", "without train.faults"
    if not model.get("distance_loss", True) and model.name != "hivt_fast":
        yield "graph.focal_weight", "without model.distance_loss"
    if model.name in ("vectornet", "ftgn", "heterogcn"):
        yield "model.dropout", f"in {model.name}, which has no dropout"
    if model.name in ("vectornet", "ftgn") and not graph.other_viewpoints:
        yield "graph.focal_weight", "without graph.other_viewpoints"
    rules = {
        "convoy": _convoy,
        "hivt": _hivt,
        "tsgn": _tsgn,
        "vectornet": _vectornet,
        "ftgn": _ftgn,
        "heterogcn": _heterogcn,
    }
    if rule := rules.get(model.name):
        yield from rule(model, graph)


def _convoy(model: ConfigDict, graph: ConfigDict) -> Iterator[tuple[str, str]]:
    yield "model.output_ramp", "in convoy, which corrects velocities"
    if model.winners_only:
        yield "model.midway_weight model.likeliest_weight", "with model.winners_only"
    if not graph.lanes:
        yield "graph.piece_length", "without graph.lanes"
    if not graph.plan_share:
        yield "graph.more_plans", "without graph.plan_share"


def _hivt(model: ConfigDict, graph: ConfigDict) -> Iterator[tuple[str, str]]:
    if not model.temporal_layers:
        yield "model.causal", "without temporal layers"
    if not model.agent_agent:
        yield "graph.most_neighbours", "without model.agent_agent"
    if not model.agent_lane:
        yield "graph.most_lane_vectors graph.vector_length", "without model.agent_lane"


def _tsgn(model: ConfigDict, graph: ConfigDict) -> Iterator[tuple[str, str]]:
    if graph.lane_budget or graph.uncapped_selection:
        yield "graph.most_lane_vectors graph.most_near_lane_vectors", "where lanelets are selected"
    else:
        fields = "model.lanelet_threshold model.weigh_by_lanelet model.normalise_scores model.lanelet_loss"
        yield fields, "without lanelet selection"
    if graph.uncapped_selection:
        yield "graph.lane_budget", "with graph.uncapped_selection"
    if not graph.near_lane_radius:
        yield "graph.most_near_lane_vectors", "without lanes in stage one"
    if model.distance_loss:
        yield "model.printed_loss", "with model.distance_loss"


def _vectornet(model: ConfigDict, graph: ConfigDict) -> Iterator[tuple[str, str]]:
    yield "graph.contact_distance graph.group_steps", "in vectornet, which has no temporal graph"
    yield "model.sequential_memory model.scene_memory model.memory_layers", "in vectornet, which has no memory"
    yield "model.goals model.goal_source model.goal_loss model.frozen_encoder", "in vectornet, which has no goals"


def _ftgn(model: ConfigDict, graph: ConfigDict) -> Iterator[tuple[str, str]]:
    if not model.scene_memory:
        yield "model.memory_layers", "without model.scene_memory"
    if model.goals:
        yield "model.frozen_encoder model.curve_degree", "with model.goals"
    else:
        yield "model.goal_source" if model.distance_loss else "model.goal_source model.goal_loss", "without model.goals"


def _heterogcn(model: ConfigDict, graph: ConfigDict) -> Iterator[tuple[str, str]]:
    if not model.convolutions:
        yield "model.heterogeneous model.dynamic model.recurrent", "without convolutions"
    if model.distance_loss:
        yield "model.margin model.goal_weight model.regression_weight model.score_weight", "with model.distance_loss"
