import json
import shutil
from pathlib import Path

import pytest

from data_pipeline.errors import InputError
from jaxmotion.runs.config import flatten, load_config, ranges_of, restore_config, shipped_configs
from jaxmotion.training.optimizer import learning_rate


def test_variants_combine_and_overrides_come_last():
    config = load_config("hivt_128:no_global,short", {"train.epochs": "9", "model.gated": "False"})
    assert (config.model.width, config.model.global_layers, config.train.batch_size) == (128, 0, 16)
    assert (config.train.epochs, config.model.gated) == (9, False)


def test_a_copy_of_a_shipped_file_works_anywhere(tmp_path):
    copy = shutil.copy(Path(__file__).parents[2] / "configs/hivt_128.py", tmp_path / "mine.py")
    assert load_config(f"{copy}:short").to_dict() == load_config("hivt_128:short").to_dict()


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("hivt", {}, "hivt_64, hivt_64_av2"),
        ("hivt_64:shrot", {}, "no variant 'shrot'.*short"),
        ("hivt_64", {"model.widht": "3"}, "Did you mean model.width"),
        ("hivt_64", {"model.width": "wide"}, "whole number"),
        ("hivt_64", {"model.width": "60"}, "multiple of model.heads"),
        ("hivt_64", {"train.batch_size": "0"}, "above 0"),
        ("hivt_64", {"optimizer.learning_rate": "nan"}, "finite"),
        ("convoy", {"model.unit": "0"}, "model.unit is 0.0. Give a finite number above 0"),
        ("convoy", {"model.passes": "0"}, "above 0"),
        ("convoy", {"graph.drop": "2"}, "below 1"),
        ("convoy", {"graph.plan_share": "7"}, "from 0 to 1"),
        ("convoy", {"train.loader_workers": "-2"}, "-1 or more"),
        ("convoy", {"train.epochs": 2.5}, "a value like 40"),
        ("ftgn", {"model.width": "63", "model.heads": "1"}, "even"),
        ("hivt_64", {"precision": "half"}, "float32 or bfloat16"),
    ],
)
def test_a_mistake_names_its_cure(name, overrides, message):
    with pytest.raises(InputError, match=message):
        load_config(name, overrides)


@pytest.mark.parametrize("name", shipped_configs())
def test_every_number_in_a_config_has_its_range(name):
    fields = flatten(load_config(name).to_dict())
    numbers = {field for field, value in fields.items() if type(value) in (int, float)}
    assert not numbers - ranges_of(fields["model.name"]).keys()


def test_a_stored_config_gains_the_fields_that_it_lacks():
    stored = load_config("hivt_128:short").to_dict()
    del stored["train"]["max_bad_steps"]
    assert restore_config(stored, "hivt_64").to_dict() == load_config("hivt_128:short").to_dict()


def test_the_papers_rate_moves_once_an_epoch():
    rates = [learning_rate(load_config("hivt_64").optimizer, step, 10, 64) for step in (0, 9, 320, 329)]
    assert rates == pytest.approx([5e-4, 5e-4, 2.5e-4, 2.5e-4])


def test_the_short_rate_warms_up_and_moves_each_step():
    rates = [learning_rate(load_config("hivt_64:short").optimizer, step, 50, 4) for step in (0, 9, 105, 199)]
    assert rates == pytest.approx([2e-4, 2e-3, 1e-3, 0], abs=2e-7)


OWN_FIELDS = """
from .common import base_config, finish

def get_config(variants=""):
    config = base_config()
    config.model.update({"name": "own", "sizes": (32, 32), "names": ("a",), "margin": 1.0, "limit": None})
    return finish(config, variants, {})
"""


def test_a_users_own_fields_take_tuples_and_negative_numbers_and_need_no_width(tmp_path):
    (tmp_path / "own.py").write_text(OWN_FIELDS)
    overrides = {"model.sizes": "64,64,8", "model.names": "(b, 'c')", "model.margin": "-0.5", "model.limit": "3"}
    model = load_config(tmp_path / "own.py", overrides).model
    assert (model.sizes, model.names, model.margin, model.limit) == ((64, 64, 8), ("b", "c"), -0.5, 3)
    for field, value in {"model.sizes": "64,wide", "model.margin": "nan", "train.epochs": "-1"}.items():
        with pytest.raises(InputError, match=field):
            load_config(tmp_path / "own.py", {field: value})


def test_a_tuple_comes_back_from_a_run_folder_as_a_tuple(tmp_path):
    (tmp_path / "own.py").write_text(OWN_FIELDS)
    config = load_config(tmp_path / "own.py", {"model.sizes": "8"})
    restored = restore_config(json.loads(config.to_json()), lambda: load_config(tmp_path / "own.py"))
    assert restored.to_dict() == config.to_dict()


def test_the_linear_schedule_is_level_for_a_fifth_and_then_falls_to_zero():
    fields = {"optimizer.schedule": "linear", "optimizer.warmup": 0.0, "optimizer.learning_rate": 1.0}
    rates = [learning_rate(load_config("convoy", fields).optimizer, step, 10, 10) for step in (0, 20, 60, 99)]
    assert rates == pytest.approx([1, 1, 0.5, 1 / 80])
