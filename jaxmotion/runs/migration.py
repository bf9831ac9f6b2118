"""Reads the arrays of checkpoints and exports whose model has renamed its parameters since they were stored."""

import re

from jaxmotion import models
from jaxmotion.models.weights import Architecture, Named, leaves_by_name


def renamed(arrays: Named, architecture: Architecture) -> Named:
    """Under today's names. Arrays that have those already are given back as they are.

    An array's name ends with that of its parameter, as in `params.…` or Adam's `….mu.…`. Muon's momentum is in stacks
    of one shape, in the order of the parameters' names, so those are reordered.
    """
    former_name = models.entry(architecture.config.model.name).network.former_name
    shapes = {name: leaf.shape for name, leaf in leaves_by_name(architecture.shapes).items()}
    today = {former_name(name): name for name in shapes if former_name(name) != name}
    if not today:
        return arrays
    ending = re.compile(rf"(?:^|(?<=\.))({'|'.join(map(re.escape, today))})$")
    if not any(map(ending.search, arrays)):
        return arrays
    result = {}
    for name, array in arrays.items():
        if re.search(r"\.mu\.\d+x\d+$", name):
            stacked = [own for own, shape in shapes.items() if own.endswith(".kernel") and shape == array.shape[1:]]
            before = sorted(stacked, key=lambda own: _path(former_name(own)))
            array = array[[before.index(own) for own in stacked]]
        result[ending.sub(lambda match: today[match[1]], name)] = array
    return result


def _path(name: str) -> list[str]:
    """Sorts as the keys of a tree do, in which a list's numbers are numbers."""
    return [part.zfill(8) if part.isdecimal() else part for part in name.split(".")]
