"""Motion forecasting for road users, in JAX. The names below are the public API: docs/python.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxmotion.api import (
        DatasetSpec,
        Forecast,
        InputError,
        Predictor,
        Scene,
        load,
        make_scene,
        read_scene,
        save_plot,
    )

__version__ = "0.1.0"
__all__ = [
    "DatasetSpec",
    "Forecast",
    "InputError",
    "Predictor",
    "Scene",
    "load",
    "make_scene",
    "read_scene",
    "save_plot",
]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the commands' `--help` doesn't wait for JAX."""
    if name not in __all__:
        raise AttributeError(f"module 'jaxmotion' has no attribute {name!r}")
    return getattr(importlib.import_module("jaxmotion.api"), name)
