"""Each rule gives JAX's result, in operators that TensorRT takes."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

if not os.environ.get("CI"):
    pytest.importorskip("onnx", reason='needs pip install ".[onnx]"')

from jaxmotion.converters.onnx import by_rules
from jaxmotion.converters.onnx_graph import Unsupported
from jaxmotion.inference.onnx_runtime import session
from tests.converters.tensorrt import objections

_RANDOM = np.random.default_rng(0)
INPUTS = {
    "x": _RANDOM.normal(size=(3, 4, 5)).astype(np.float32),
    "rows": np.array([[2, -1], [0, 7], [1, -9]], np.int32),  # some lie outside
    "kinds": _RANDOM.integers(0, 200, (3, 4), np.uint8),
    "mask": _RANDOM.random((3, 4)) < 0.5,
}


def arithmetic(x, rows, **_):
    functions = [jnp.abs, jnp.ceil, jnp.floor, jnp.sign, jnp.cos, jnp.sin, jnp.tanh, jnp.square, jax.lax.erf]
    functions += [jax.nn.relu, jax.nn.elu, jax.nn.sigmoid, jax.nn.softmax, jax.nn.log_softmax, jax.nn.softplus]
    functions += [jnp.arcsinh]
    positive = x * x + 1
    others = [x**3, jax.lax.rsqrt(positive), jnp.sqrt(positive), jnp.clip(-x, -0.5, 0.2), x / positive[:1, :, :1]]
    return [function(x) for function in functions] + others + [jax.lax.div(rows, 2), (3 * x).astype(int)]


def bools_and_bytes(x, kinds, mask, **_):
    shifted = jnp.pad(mask[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    logic = [mask & ~shifted, mask | shifted, mask ^ shifted, mask != shifted, jnp.where(x[..., 0] >= 0, mask, shifted)]
    repeated = jnp.repeat(kinds[:, None], 2, axis=1)[..., np.array([0, 0, 3])]
    return [*logic, mask.any(axis=0), mask.all(axis=1), mask.sum(), repeated > 99, repeated, kinds.T]


def moves(x, **_):
    stacked = jnp.stack(jnp.unstack(x, axis=1)[::-1], axis=-1)
    spread = jnp.broadcast_to(x[:, :1], (2, 3, 4, 5))
    parts = [stacked, spread, spread.mT, spread.reshape(6, -1), jnp.tile(x, (1, 2, 1)), *jnp.split(x, [1, 3], axis=2)]
    return [*parts, x[1, 1::2, :4], jnp.concatenate([x, x[:, :0], -x], axis=1), jnp.arange(5) + x, jnp.ones((2, 3))]


def gathers(x, rows, **_):
    filled = jnp.take(x, rows, axis=1, fill_value=9)
    along = jnp.take_along_axis(x, rows[..., None], axis=1, mode="clip")
    return [x[rows], x[:, rows], x[..., rows], x[rows, :, rows[:1]], x[:, rows, rows], filled, along]


def reductions(x, **_):
    spread = jnp.broadcast_to(x[:, :1], x.shape)
    products = [x @ x[0].T, x @ x.mT, jnp.einsum("abc,adc->cdb", x, spread), jnp.einsum("abc,abc->b", x, x)]
    return [*products, spread.sum(axis=(0, 1)), x.max(axis=1), x.min(), x.prod(axis=2), x.argmax(1), x.argmin(2)]


def searches_and_angles(x, rows, **_):
    whole = rows.astype(float)  # on the axes too
    return [*jax.lax.top_k(x, 3), jax.lax.top_k(x, 1)[1], jnp.arctan2(x, x[:1, :1]), jnp.arctan2(whole, whole[1:2])]


def converted(function):
    def named(inputs):
        return {f"output{number:02}": result for number, result in enumerate(function(**inputs))}

    traced, outputs = jax.make_jaxpr(named, return_shape=True)(INPUTS)
    return by_rules("test", traced, INPUTS, outputs), jax.jit(named)


@pytest.mark.parametrize("function", [arithmetic, bools_and_bytes, moves, gathers, reductions, searches_and_angles])
def test_the_rules_give_the_results_of_jax(function):
    model, in_jax = converted(function)
    assert not objections(model)
    found = session(model.SerializeToString())(INPUTS)
    for name, expected in jax.device_get(in_jax(INPUTS)).items():
        np.testing.assert_allclose(found[name], expected, atol=1e-5, err_msg=name, strict=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda kinds, **_: [kinds + kinds],  # wraps around
        lambda rows, **_: [rows & 3],
        lambda x, **_: [jnp.sort(x)],
        lambda x, **_: [x.astype(jnp.bfloat16)],
    ],
)
def test_what_has_no_exact_rule_is_not_translated(function):
    with pytest.raises(Unsupported):
        converted(function)
