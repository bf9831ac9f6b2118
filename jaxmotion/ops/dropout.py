"""Dropout whose bits are a hash of a seed and a counter: far cheaper than a JAX key, and equal on any mesh."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32


def mix(seed: ArrayLike, number: ArrayLike) -> UInt32[Array, "..."]:
    """A new seed from a seed and a number, by MurmurHash3's finaliser."""
    bits = jnp.asarray(seed, jnp.uint32) + (jnp.asarray(number, jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


class Dropout:
    """Passed down through a model. Each call draws a new mask, and `Dropout()` changes nothing."""

    def __init__(self, rate: float = 0.0, seed: ArrayLike = 0):
        self.rate = rate
        self._seed = seed
        self._calls = 0

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self._dropped(x, self._bits(x.shape)) if self.rate else x

    def of_transposed(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """`self(x.mT).mT`, without moving x."""
        return self._dropped(x, self._bits((*x.shape[:-2], x.shape[-1], x.shape[-2])).mT) if self.rate else x

    def seeds(self, count: int) -> UInt32[Array, "count"]:
        """One for each turn of a loop, to make that turn's own Dropout from."""
        return mix(self._next_seed(), jnp.arange(count, dtype=jnp.uint32))

    def _dropped(self, x: Float[Array, "*shape"], bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.where(bits >= np.uint32(self.rate * 2**32), x * (1 / (1 - self.rate)), 0)

    def _bits(self, shape: tuple[int, ...]) -> UInt32[Array, "*shape"]:
        return mix(self._next_seed(), jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))

    def _next_seed(self) -> UInt32[Array, ""]:
        self._calls += 1
        return mix(self._seed, self._calls)


class DropoutOfChunks(Dropout):
    """For all `rows` at once, the masks that chunks of `size` rows would get, each from its own Dropout."""

    def __init__(self, whole: Dropout, size: int, rows: int):
        super().__init__(whole.rate, whole._next_seed())
        self._size = size
        self._rows = rows

    def _bits(self, shape: tuple[int, ...]) -> UInt32[Array, "*shape"]:
        self._calls += 1
        count = math.prod(shape)
        in_chunk = np.uint32(max(count * self._size // self._rows, 1))
        chunk, place = jnp.divmod(jnp.arange(count, dtype=jnp.uint32).reshape(shape), in_chunk)
        return mix(mix(mix(self._seed, chunk), self._calls), place)
