import importlib
import json

import pytest

from data_pipeline.errors import InputError
from jaxmotion import demo
from jaxmotion.runs.config import load_config, restore_config
from jaxmotion.runs.ignored_fields import require_all_used


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        *((name, "model.dropout", 0.1) for name in ("vectornet", "ftgn", "heterogcn", "ftgn:backbone_only")),
        ("hivt_64", "graph.focal_weight", 5.0),
        ("hivt_64:no_temporal", "model.causal", False),
        ("convoy", "model.output_ramp", 0.5),
        ("hivt_64_fast", "train.fault_noise", 0.2),
        ("tsgn", "model.lanelet_threshold", 0.5),
        ("tsgn", "model.lanelet_loss", 0.5),
        ("convoy_eth_ucy:best", "model.midway_weight", 0.5),
        ("tsgn:quick", "model.printed_loss", True),
        ("vectornet", "graph.contact_distance", 3.0),
        ("ftgn:no_goals", "model.goal_source", "agent"),
        ("heterogcn:quick", "model.margin", 0.5),
    ],
)
def test_a_field_without_effect_is_refused_but_a_run_that_stored_it_opens(name, field, value):
    config = load_config(name, {field: value})
    with pytest.raises(InputError, match=f"config.{field} is {value!r}, which would have no effect"):
        require_all_used(config)
    assert restore_config(config.to_dict(), name)[field] == value


@pytest.mark.parametrize("name", ["hivt_64", "hivt_64_fast", "tsgn", "vectornet", "ftgn", "heterogcn", "convoy"])
def test_shipped_variants_pass_with_each_recipe(name):
    variants = importlib.import_module(f"jaxmotion.configs.{name}").VARIANTS
    for variant in variants.keys() - {"printed_loss"}:
        for recipe in ("", "short", "quick"):
            require_all_used(load_config(f"{name}:{recipe},{variant}", {"init_from": "run"}))


@pytest.mark.parametrize(("name", "start"), [("ftgn:frozen_encoder", ""), ("ftgn:frozen_encoder,quick", "run")])
def test_a_frozen_encoder_must_be_a_trained_one_and_must_not_decay(name, start):
    with pytest.raises(InputError, match="keeps a trained encoder"):
        require_all_used(load_config(name, {"init_from": start}))


def test_a_copy_of_an_older_config_gains_its_models_new_fields(tmp_path):
    lines = ["from . import tsgn", "def get_config():", "    config = tsgn.get_config().unlock()"]
    lines += ["    del config.model.scaled_inputs, config.graph.mirror", "    return config.lock()"]
    (tmp_path / "old.py").write_text("\n".join(lines))
    assert load_config(tmp_path / "old.py").to_dict() == load_config("tsgn").to_dict()


def test_the_demo_trains_hivt_for_hivts_own_fields_and_in_its_folders(tmp_path):
    assert demo._default(tmp_path, ["train.epochs", "model.width"]) == demo.DEFAULT
    assert demo._default(tmp_path, ["model.global_layers"]) == "hivt_64:short"
    (tmp_path / "run.json").write_text(json.dumps({"config": load_config("hivt_64:short").to_dict()}))
    assert demo._default(tmp_path, []) == "hivt_64:short"
