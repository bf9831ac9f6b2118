"""The smooth-L1 loss of the mode that ends nearest the truth, as VectorNet, FTGN and HeteroGCN use it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from data_pipeline.graphs.base import Targets
from jaxmotion.forecast import Output


class Winners(NamedTuple):
    """Each agent's winning mode and its errors. They are zero if its final position is unknown."""

    mode: Float[Array, "agents modes"]  # one-hot
    errors: Float[Array, "agents steps"]  # smooth-L1, summed over x and y


def counted_steps(targets: Targets) -> Bool[Array, "agents steps"]:
    """A mask of the steps that enter the loss: none for an agent whose final position is unknown."""
    return targets.counted & targets.counted[:, -1:]


def winners(output: Output, targets: Targets) -> Winners:
    """For each agent, the mode that ends nearest the truth."""
    errors = output.positions - targets.future[:, None]
    counted = counted_steps(targets)
    nearest = jnp.square(errors[:, :, -1]).sum(axis=-1).argmin(axis=1)
    mode = jax.nn.one_hot(nearest, errors.shape[1]) * counted[:, -1:]
    return Winners(mode, optax.huber_loss((errors * mode[..., None, None]).sum(axis=1)).sum(axis=-1) * counted)
