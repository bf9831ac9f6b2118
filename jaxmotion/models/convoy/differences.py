"""Features of how an agent's motion changes from step to step, for `model.differences`.

On a smooth track, acceleration and its changes say much about the next second. They are a thousandth of the size of
the positions, so a network that gets only positions and velocities takes very long to find them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmotion.models.convoy.features import Inputs, concat_features, squared_length

# The usual sizes of the first, second and third differences, for cars at ten steps a second.
_OF_VELOCITY = 0.05, 0.008, 0.004  # m/s
_OF_MOVES = 0.05, 0.03  # m/s
_OF_HEADING = 0.005, 0.002  # radians
_SLIP = 0.03  # m/s, between a step's move and its recorded velocity
_STEP = 1.0  # metres: those cars' `unit` times their step. Speeds are scaled to match it


def size(steps: int) -> int:
    """How many features `features` gives."""

    def count(steps: int, orders: tuple[float, ...]) -> int:
        return sum(max(steps - order, 0) for order in range(1, len(orders) + 1))

    return 2 * (count(steps, _OF_VELOCITY) + count(steps - 1, _OF_MOVES) + steps - 1) + count(steps, _OF_HEADING)


def features(inputs: Inputs) -> Float[Array, "agents features"]:
    """The differences of each agent's velocities, moves and headings. One that needs an unknown value is zero.

    An inverse hyperbolic sine keeps small ones apart, and stops a tracker's jump from swamping the others.
    """
    seen = inputs.agents.step_mask[..., None]
    position, heading, velocity = jnp.unstack(inputs.agents.past, axis=2)
    has_heading = squared_length(heading) > 0
    has_velocity = has_heading | (squared_length(velocity) > 0)
    gain = _STEP / (inputs.unit * inputs.step_seconds)
    velocity *= gain
    moves = jnp.diff(position, axis=1) * (gain / inputs.step_seconds)
    slip = (moves - (velocity[:, 1:] + velocity[:, :-1]) / 2) * _both(has_velocity) / _SLIP
    parts = [
        *_differences(velocity, has_velocity, _OF_VELOCITY),
        slip,
        *_differences(moves, _both(seen), _OF_MOVES),
        *_differences(heading[..., 1:], has_heading, _OF_HEADING),
    ]
    return jnp.arcsinh(concat_features(1, *(part for part in parts if part.size)))


def _differences(
    values: Float[Array, "agents steps axes"], known: Bool[Array, "agents steps 1"], sizes: tuple[float, ...]
) -> list[Array]:
    """The first difference over the first size, the second over the second, and so on."""
    found = []
    for usual in sizes:
        values, known = values[:, 1:] - values[:, :-1], _both(known)
        found.append(values * known / usual)
    return found


def _both(known: Bool[Array, "agents steps 1"]) -> Bool[Array, "agents steps-1 1"]:
    return known[:, 1:] & known[:, :-1]
