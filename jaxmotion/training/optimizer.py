"""A recipe, from the config's `optimizer` section."""

import math
from typing import Any

import jax.numpy as jnp
import optax
from ml_collections import ConfigDict

from jaxmotion.training.groups import Grouped, decays, for_muon

_FALLING = 0.8  # the share of the steps after the warm-up in which a linear schedule falls to zero


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """For parameters in groups, at a rate of 1.

    The step multiplies in `learning_rate`, so a skipped step doesn't delay the schedule.
    """
    direction = optax.scale_by_adam(config.beta1, config.beta2)
    if config.muon:
        direction = optax.partition({"adam": direction, "muon": _muon()}, _muon_or_adam)
    decay = optax.add_decayed_weights(config.weight_decay, lambda groups: {name: decays(name) for name in groups})
    update = optax.chain(direction, decay, optax.scale(-1.0))
    return optax.chain(optax.clip_by_global_norm(config.clip_norm), update) if config.clip_norm else update


def _muon_or_adam(groups: Any) -> dict[str, str]:
    return {name: "muon" if for_muon(name) else "adam" for name in groups}


def _muon() -> optax.GradientTransformation:
    """Steps are scaled to the usual size of Adam's, so that one rate serves both."""
    stacked = optax.contrib.MuonDimensionNumbers(reduction_axis=1, output_axis=2)
    muon = optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=lambda stacks: dict.fromkeys(stacks, stacked))

    def own(groups: Any) -> Grouped:
        return {name: stack for name, stack in groups.items() if for_muon(name)}

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        like = own(gradient)
        stacks, state = muon.update(_paired(like), state._replace(mu=_paired(state.mu)))
        steps = {name: 0.2 * max(x.shape[1:]) ** 0.5 * x for name, x in stacks.items()}
        return gradient | _unpaired(steps, like), state._replace(mu=_unpaired(state.mu, like))

    return optax.GradientTransformation(lambda params: muon.init(own(params)), update)


def _paired(stacks: Grouped) -> Grouped:
    """Muon treats a matrix and its transpose alike, so `256x64` joins `64x256`. Each stack costs a GPU 30 kernels."""
    paired = dict(stacks)
    for wide, tall in _pairs(stacks):
        paired[wide] = jnp.concatenate([stacks[wide], paired.pop(tall).mT])
    return paired


def _unpaired(paired: Grouped, like: Grouped) -> Grouped:
    stacks = dict(paired)
    for wide, tall in _pairs(like):
        stacks[wide], transposed = jnp.split(paired[wide], [len(like[wide])])
        stacks[tall] = transposed.mT
    return stacks


def _pairs(stacks: Grouped) -> list[tuple[str, str]]:
    names = {stack.shape[1:]: name for name, stack in stacks.items()}
    return [(names[a, b], names[b, a]) for a, b in names if a < b and (b, a) in names]


def average_rate(config: ConfigDict, step: int) -> float:
    """The share of this step's weights in their average. Until the decay takes over, that spans a tenth of the run."""
    return 1 - min(config.average, step / (step + 9))


def learning_rate(config: ConfigDict, step: int, steps_per_epoch: int, epochs: int) -> float:
    """For the step with this number, counted from 0."""
    steps = steps_per_epoch * epochs
    warmup = round(config.warmup * steps)
    if step < warmup:
        return config.learning_rate * (step + 1) / warmup
    if config.schedule == "two_drops":  # FTGN's: to a fifth after 24 epochs of 36, and again after 30
        epoch = step // steps_per_epoch
        return config.learning_rate / 5 ** ((36 * epoch >= 24 * epochs) + (36 * epoch >= 30 * epochs))
    if config.schedule == "linear":
        return config.learning_rate * min((steps - step) / (_FALLING * max(steps - warmup, 1)), 1)
    progress = {
        "constant": 0.0,
        "cosine": (step - warmup) / max(steps - warmup, 1),
        "cosine_by_epoch": step // steps_per_epoch / epochs,
    }[config.schedule]
    return config.learning_rate * (1 + math.cos(math.pi * progress)) / 2
