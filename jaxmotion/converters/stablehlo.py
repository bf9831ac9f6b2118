"""A forward pass as StableHLO: a function of two dicts of arrays, the weights and the inputs."""

import jax

from jaxmotion.converters.forward import Converted, Forward

EXTENSION = "jax_exported"
PLATFORMS = ("cpu", "cuda", "tpu")
_SOURCE_LINES = "jax_traceback_in_locations_limit"


def convert(forward: Forward) -> Converted:
    """The serialised `jax.export` program, for all of `PLATFORMS`."""
    frames = jax.config.values[_SOURCE_LINES]
    jax.config.update(_SOURCE_LINES, 0)  # or the program would hold the paths of this machine
    try:
        program = jax.export.export(jax.jit(forward.__call__), platforms=PLATFORMS)(forward.weights, forward.inputs)
    finally:
        jax.config.update(_SOURCE_LINES, frames)
    outputs = jax.tree.unflatten(program.out_tree, program.out_avals)
    return Converted(bytes(program.serialize()), forward.inputs, outputs)
