"""A recipe, from the config's `optimizer` section."""

import math

import jax
import optax
from ml_collections import ConfigDict


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """At a rate of 1. The step multiplies in `learning_rate`, so a skipped step doesn't delay the schedule."""
    adamw = optax.adamw(
        1.0,
        config.beta1,
        config.beta2,
        weight_decay=config.weight_decay,
        mask=lambda params: jax.tree.map_with_path(lambda path, _: path[-1].key == "kernel", params),
    )
    return optax.chain(optax.clip_by_global_norm(config.clip_norm), adamw) if config.clip_norm else adamw


def learning_rate(config: ConfigDict, step: int, steps_per_epoch: int, epochs: int) -> float:
    """For the step with this number, counted from 0."""
    steps = steps_per_epoch * epochs
    warmup = round(config.warmup * steps)
    if step < warmup:
        return config.learning_rate * (step + 1) / warmup
    if config.schedule == "two_drops":  # FTGN's: to a fifth after 24 epochs of 36, and again after 30
        epoch = step // steps_per_epoch
        return config.learning_rate / 5 ** ((36 * epoch >= 24 * epochs) + (36 * epoch >= 30 * epochs))
    progress = {
        "constant": 0.0,
        "cosine": (step - warmup) / max(steps - warmup, 1),
        "cosine_by_epoch": step // steps_per_epoch / epochs,
    }[config.schedule]
    return config.learning_rate * (1 + math.cos(math.pi * progress)) / 2
