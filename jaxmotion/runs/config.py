"""From `--config NAME:VARIANTS --config.a.b=value` to a checked ConfigDict, and back from a run folder."""

import ast
import contextlib
import difflib
import functools
import importlib
import importlib.util
import math
import os
import pkgutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from data_pipeline.errors import InputError
from data_pipeline.system.files import PathLike

_PACKAGE = "jaxmotion.configs"


def shared(module: str = "common") -> Any:
    """A module of the configs package."""
    return importlib.import_module(f"{_PACKAGE}.{module}")


def shipped_configs() -> list[str]:
    modules = pkgutil.iter_modules(importlib.import_module(_PACKAGE).__path__)
    return sorted(module.name for module in modules if module.name not in ("common", "datasets", "ranges"))


def load_config(name: PathLike, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """A checked, locked config.

    Args:
        name: a shipped config, a registered model or a Python file with `get_config`, then optionally a colon and
            comma-separated variants, such as `hivt_64:no_global,short`.
        overrides: values by dotted field, such as `{"train.epochs": 8}`. They come last. Text is read as the
            field's type.
    """
    name = os.path.expanduser(name)
    source, _, variants = (name, "", "") if name.endswith(".py") or ":" not in name else name.rpartition(":")
    get_config = _get_config(source)
    config = get_config(variants) if variants else get_config()
    override(config, overrides or {})
    return config


def override(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Sets dotted fields, reading text as the field's type, and checks the result."""
    _add_newer_fields(config)
    fields = flatten(config.to_dict())
    for field, value in values.items():
        if field not in fields:
            close = difflib.get_close_matches(field, fields, cutoff=0.5)
            cure = f"Did you mean {' or '.join(close)}?" if close else f"The fields are: {', '.join(fields)}."
            raise InputError(f"--config.{field}: there is no such field. {cure}")
        try:
            config.update_from_flattened_dict({field: _convert(field, value, fields[field])})
        except TypeError:
            raise InputError(f"config.{field} is {value!r}. Give a value like {fields[field]!r}.") from None
    if "pinned" in config:
        config.pinned = tuple(sorted({*config.pinned, *values} - {"pinned"}))
    _check(flatten(config.to_dict()))


def restore_config(stored: Mapping[str, Any], base: str | Callable[[], ConfigDict]) -> ConfigDict:
    """A run's config. A field that was added since the run takes its value from the model's own config, `base`."""
    config = load_config(base) if isinstance(base, str) else base()
    tuples = {field for field, value in flatten(config.to_dict()).items() if isinstance(value, tuple)}
    with config.unlocked():
        config.update(stored)
    # JSON has only lists.
    config.update_from_flattened_dict({f: tuple(value) for f, value in flatten(stored).items() if f in tuples})
    return config


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def _get_config(source: str) -> Callable[..., ConfigDict]:
    if source in shipped_configs():
        return importlib.import_module(f"{_PACKAGE}.{source}").get_config
    plugins = {name: _config_of(name, entry.config) for name, entry in _registered().items() if not entry.built_in}
    if source in plugins:
        return plugins[source]
    # Loaded as a member of the configs package, so that a copy of a shipped file works from anywhere.
    spec = importlib.util.spec_from_file_location(f"{_PACKAGE}._own", source) if Path(source).is_file() else None
    if spec is None or spec.loader is None:
        raise InputError(
            f"--config: {source} is neither a .py file nor one of: {', '.join([*shipped_configs(), *plugins])}. "
            "A model of your own needs its --plugin."
        )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, "get_config"):
        raise InputError(f"{source} defines no get_config(variants). Start from a copy of a shipped config.")
    return module.get_config


def _registered() -> Mapping[str, Any]:
    """The table of models, if it is imported. A plugin has imported it."""
    return getattr(sys.modules.get("jaxmotion.models"), "MODELS", {})


def _config_of(model: str, config: str | Callable[..., ConfigDict]) -> Callable[..., ConfigDict]:
    """A plugin's own function, or the shipped config that it has named, as that of its model."""
    if callable(config):
        return config

    def get_config(variants: str = "") -> ConfigDict:
        shipped = load_config(",".join([config, variants]) if ":" in config else f"{config}:{variants}")
        shipped.model.name = model
        return shipped

    return get_config


def _family(model: str) -> str:
    """The name of our model that this one is, or is a subclass of; or else its own."""
    return (model in _registered() and _registered()[model].family) or model


def _convert(field: str, value: Any, current: Any) -> Any:
    """Text becomes the type of the field's current value."""
    if not isinstance(value, str) or isinstance(current, str):
        return value
    if isinstance(current, tuple | list):
        parts = [part.strip().strip("'\"") for part in value.strip("()[] ").split(",") if part.strip()]
        return type(current)(_convert(field, part, next(iter(current), None)) for part in parts)
    if not isinstance(current, int | float):  # None, which has no type to go by
        with contextlib.suppress(ValueError, SyntaxError):
            return ast.literal_eval(value)
        return value
    kind = type(current)
    try:
        return {"true": True, "1": True, "false": False, "0": False}[value.lower()] if kind is bool else kind(value)
    except (KeyError, ValueError):
        expected = {bool: "true or false", int: "a whole number"}.get(kind, "a number")
        raise InputError(f"--config.{field}={value}: give {expected}.") from None


def _add_newer_fields(config: ConfigDict) -> None:
    """A user's copy of an earlier release's config lacks the fields that its model has gained since."""
    name = flatten(config.to_dict()).get("model.name")
    shipped = next((other for each in shipped_configs() if (other := _get_config(each)()).model.name == name), None)
    if shipped is None or "graph" not in config:
        return
    with config.unlocked():
        for section in ("graph", "model"):
            own = config[section]
            own.update({key: value for key, value in shipped[section].items() if key not in own})


@functools.cache
def ranges_of(model: str) -> dict[str, Any]:
    """By field: those that all models have, and those beside the shipped configs of this one."""
    ranges = dict(shared().RANGES)
    for name in shipped_configs():
        if hasattr(shared(name), "RANGES") and shared(name).get_config().model.name == model:
            ranges |= shared(name).RANGES
    return ranges


def _check(fields: Mapping[str, Any]) -> None:
    def require(holds: bool, field: str, wanted: str) -> None:
        if not holds:
            raise InputError(f"config.{field} is {fields[field]!r}. Give {wanted}.")

    if missing := [field for field in ("seed", "model.name") if field not in fields]:
        raise InputError(f"The config lacks {missing[0]}. Start from base_config(), and set model.name.")
    ranges = ranges_of(_family(fields["model.name"]))
    for field, value in fields.items():
        if field in ranges and isinstance(value, int | float | str):
            require(ranges[field].holds(value), field, ranges[field].wanted)
        require(not isinstance(value, float) or math.isfinite(value), field, "a finite number")
    width = fields.get("model.width")
    heads = fields.get("model.heads", 1)
    if isinstance(width, int) and isinstance(heads, int):
        require(width % heads == 0, "model.width", f"a multiple of model.heads, which is {heads}")
