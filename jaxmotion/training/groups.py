"""A model's hundreds of small parameters as a few large arrays, which is how a step holds and updates them.

Each array costs the host time at every step, and an accelerator a kernel for every operation on it.
"""

import collections
from typing import Any

import jax
import numpy as np
import optax

from jaxmotion.models.weights import Params

Grouped = dict[str, Any]

_LEAST_SIDE = 16  # of a kernel that Muon takes; narrower ones read raw features or give outputs
_TPU_LANES = 128


def decays(group: str) -> bool:
    return not group.startswith("others")


def for_muon(group: str) -> bool:
    return group[0].isdigit()


class Groups:
    """Muon's kernels of one shape are a stack, named like `64x256`. Adam's kernels, and all the rest, are vectors."""

    def __init__(self, like: Params, muon: bool):
        with_paths = jax.tree.leaves_with_path(like)
        self._structure: Any = jax.tree.structure(like)
        self._shapes = [leaf.shape for _, leaf in with_paths]
        self._members = collections.defaultdict(list)
        for number, (path, leaf) in enumerate(with_paths):
            if path[-1].key != "kernel":
                group = f"others_{leaf.dtype}"
            elif muon and min(leaf.shape) >= _LEAST_SIDE:
                group = "x".join(map(str, leaf.shape))
            else:
                group = f"kernels_{leaf.dtype}"
            self._members[group].append(number)

    def join(self, tree: Params) -> Grouped:
        """Of NumPy's arrays or JAX's. The optimiser's trees have gaps, which stay."""
        leaves = self._structure.flatten_up_to(tree)

        def joined(group: str, parts: list[Any]) -> Any:
            if isinstance(parts[0], optax.MaskedNode):
                return parts[0]
            arrays = parts[0].__array_namespace__()
            return arrays.stack(parts) if for_muon(group) else arrays.concatenate([x.reshape(-1) for x in parts])

        return {group: joined(group, [leaves[n] for n in members]) for group, members in self._members.items()}

    def split(self, grouped: Grouped, for_tpu: bool = False) -> Params:
        """The reverse of `join`. With `for_tpu`, each part is cut out before it gets its shape.

        A TPU's compiler would otherwise give the whole vector a part's width, and pad its rows to 128: for a kernel
        with two columns, that is 64 times the size of all the weights.
        """
        leaves = [optax.MaskedNode()] * len(self._shapes)
        for group, members in self._members.items():
            if not isinstance(grouped[group], optax.MaskedNode):
                flat = grouped[group].reshape(-1)
                ends = np.cumsum([np.prod(self._shapes[number], dtype=int) for number in members])
                for number, part in zip(members, flat.__array_namespace__().split(flat, ends[:-1]), strict=True):
                    shape = self._shapes[number]
                    padded = for_tpu and len(shape) > 1 and not for_muon(group) and shape[-1] % _TPU_LANES
                    leaves[number] = (jax.lax.optimization_barrier(part) if padded else part).reshape(shape)
        return self._structure.unflatten(leaves)
