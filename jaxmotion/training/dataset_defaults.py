"""Fits a config to the dataset that it is to train on."""

import copy
import logging

from ml_collections import ConfigDict

from data_pipeline.scene import DatasetSpec
from jaxmotion import models
from jaxmotion.evaluation.protocols import protocol_of
from jaxmotion.runs.config import flatten, load_config, shared

log = logging.getLogger(__name__)


def for_dataset(config: ConfigDict, spec: DatasetSpec, *others: DatasetSpec) -> ConfigDict:
    """A copy with the protocol's number of modes and, for our models, the values of `configs/datasets.py`.

    For a mix with `others`, it takes the most modes, and the values that all datasets share.
    """
    specs = (spec, *others)
    entry = models.entry(config.model.name)
    wanted = {"model.modes": max(protocol_of(each).modes for each in specs)}
    recipes = [shared().base_config()]
    if entry.family:
        known = shared("datasets").DEFAULTS
        defaults = [known.get(each.name) or known.get(each.protocol, {}) for each in specs]
        wanted |= {field: value for field, value in defaults[0].items() if all(d.get(field) == value for d in defaults)}
        recipes = [load_config(f"{models.entry(entry.family).config}:{recipe}") for recipe in ("", "quick")]
    fields = flatten(config.to_dict())
    # A field is the user's choice if it was overridden, or has a value that no recipe gives it.
    untouched = {
        field for recipe in recipes for field, value in flatten(recipe.to_dict()).items() if fields.get(field) == value
    }
    changes = {
        field: value
        for field, value in wanted.items()
        if field in untouched and field not in config.get("pinned", ()) and value != fields[field]
    }
    config = copy.deepcopy(config)
    config.update_from_flattened_dict(changes)
    if changes:
        names = " and ".join(each.name for each in specs)
        log.info("For %s: %s.", names, ", ".join(f"{field}={value}" for field, value in changes.items()))
    return config
