"""Translates a jaxpr of fixed shapes into ONNX operators, one primitive at a time."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxmotion.converters.onnx_graph import BOOL, FLOAT, INT, Graph, Shape, Unsupported, Value, held_as

Rule = Callable[..., Value | list[Value]]  # takes the graph, the result's shape, the operands and the parameters

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ALGEBRA = ("abs", "add", "ceil", "div", "floor", "min", "mul", "neg", "sign", "sub")
_FUNCTIONS = ("asinh", "atan", "cos", "erf", "exp", "log", "sin", "sqrt", "tanh")
_ARITHMETIC = {name: name.title() for name in (*_ALGEBRA, *_FUNCTIONS)} | {"logistic": "Sigmoid"}
_LOGIC = {"and": "And", "or": "Or", "xor": "Xor", "not": "Not"}
_COMPARISONS = {"eq": "Equal", "lt": "Less", "le": "LessOrEqual", "gt": "Greater", "ge": "GreaterOrEqual"}


def translate(graph: Graph, program: Any, inputs: Sequence[Value]) -> list[Value]:
    """Adds a jaxpr, open or closed, to the graph, and gives its outputs. Raises `Unsupported` if it can't."""
    jaxpr = getattr(program, "jaxpr", program)
    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    values = {var: graph.constant(array, held_as(var.aval.dtype)) for var, array in constants}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> Value:
        return graph.constant(var.val, held_as(var.aval.dtype)) if isinstance(var, Literal) else values[var]  # type: ignore[attr-defined]

    for equation in _needed(jaxpr):
        results = _apply(graph, equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, results if isinstance(results, list) else [results], strict=True))
    return [read(var) for var in jaxpr.outvars]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that an output depends on. Others, such as dropout's seeds, need no rule."""
    wanted = {id(var) for var in jaxpr.outvars}
    equations = []
    for equation in reversed(jaxpr.eqns):
        if any(id(var) in wanted for var in equation.outvars):
            wanted.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _apply(graph: Graph, equation: Any, operands: list[Value]) -> Value | list[Value]:
    name = equation.primitive.name
    if name in _CALLS:
        return translate(graph, equation.params[_CALLS[name]], operands)
    result = equation.outvars[0].aval
    narrow = held_as(result.dtype) != result.dtype  # in int32, its arithmetic would not wrap around
    if name in _BROADCASTING and (not narrow or name in ("broadcast_in_dim", "transpose")):
        return _BROADCASTING[name](graph, result.shape, *operands, **equation.params)
    if name in _MOVING or (name in _COMBINING and not narrow):
        whole = [graph.expand(x, var.aval.shape) for x, var in zip(operands, equation.invars, strict=True)]
        return (_MOVING | _COMBINING)[name](graph, result.shape, *whole, **equation.params)
    raise Unsupported(name)


def _arithmetic(operator: str, graph: Graph, shape: Shape, *operands: Value, **_: Any) -> Value:
    if (operands[0].dtype == BOOL) != (operator in _LOGIC.values()):
        raise Unsupported(f"{operator} of {operands[0].dtype}")
    return graph.elementwise(operator, *operands)


def _maximum(graph: Graph, shape: Shape, x: Value, y: Value, **_: Any) -> Value:
    is_relu = y.dtype == FLOAT and y.shape == () and graph.known(y) == 0
    return graph.elementwise("Relu", x) if is_relu else _arithmetic("Max", graph, shape, x, y)


def _compare(operator: str, graph: Graph, shape: Shape, *operands: Value) -> Value:
    return graph.elementwise(operator, *(_as_number(graph, x) for x in operands), dtype=BOOL)


def _power(graph: Graph, shape: Shape, x: Value, y: int, **_: Any) -> Value:
    if y < 1:
        raise Unsupported(f"a power of {y}")
    return functools.reduce(functools.partial(graph.elementwise, "Mul"), [x] * y)


def _select(graph: Graph, shape: Shape, which: Value, *cases: Value) -> Value:
    if which.dtype != BOOL or len(cases) != 2:
        raise Unsupported("a choice by number")
    no, yes = (_as_number(graph, case) for case in cases)
    return graph.cast(graph.elementwise("Where", which, yes, no, dtype=yes.dtype), cases[0].dtype)


def _broadcast(graph: Graph, result: Shape, x: Value, broadcast_dimensions: Shape, **_: Any) -> Value:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return graph.reshape(x, [sizes.get(axis, 1) for axis in range(len(result))])


def _iota(graph: Graph, result: Shape, dimension: int, dtype: Any, **_: Any) -> Value:
    return _broadcast(graph, result, graph.constant(np.arange(result[dimension]), dtype), (dimension,))


def _reshape(graph: Graph, shape: Shape, x: Value, dimensions: Shape | None, **_: Any) -> Value:
    return graph.reshape(graph.transpose(x, dimensions) if dimensions else x, shape)


def _slice(
    graph: Graph, shape: Shape, x: Value, start_indices: Shape, limit_indices: Shape, strides: Shape | None
) -> Value:
    axes = range(len(shape))
    bounds = [list(start_indices), list(limit_indices), list(axes), list(strides or [1] * len(shape))]
    return graph.node("Slice", [x, *bounds], shape)


def _split(graph: Graph, shape: Shape, x: Value, sizes: Shape, axis: int) -> list[Value]:
    return [
        graph.node("Slice", [x, [start], [end], [axis]], (*shape[:axis], end - start, *shape[axis + 1 :]))
        for start, end in itertools.pairwise(np.cumsum([0, *sizes]).tolist())
    ]


def _unstack(graph: Graph, shape: Shape, x: Value, axis: int) -> list[Value]:
    return [graph.reshape(part, shape) for part in _split(graph, x.shape, x, (1,) * x.shape[axis], axis)]


def _stack(graph: Graph, shape: Shape, *parts: Value, axis: int) -> Value:
    each = (*shape[:axis], 1, *shape[axis + 1 :])
    return graph.node("Concat", [graph.reshape(part, each) for part in parts], shape, axis=axis)


def _pad(graph: Graph, shape: Shape, x: Value, filling: Value, padding_config: Sequence[Shape]) -> Value:
    before, after, between = zip(*padding_config, strict=True)
    if any(between):
        raise Unsupported("padding between elements")
    padded = graph.node("Pad", [_as_number(graph, x), [*before, *after], _as_number(graph, filling)], shape)
    return graph.cast(padded, x.dtype)


def _gather(
    graph: Graph, shape: Shape, x: Value, indices: Value, *, dimension_numbers: Any, slice_sizes: Shape, **params: Any
) -> Value:
    """Indexing by arrays. The indexed axes are joined into one, whose rows a single Gather takes."""
    numbers = dimension_numbers
    indexed = [*numbers.operand_batching_dims, *numbers.start_index_map]
    others = [axis for axis in range(len(x.shape)) if axis not in indexed]
    if any(size != (1 if axis in indexed else x.shape[axis]) for axis, size in enumerate(slice_sizes)):
        raise Unsupported("a gather of windows")
    batch = indices.shape[:-1]
    columns = [_iota(graph, batch, axis, INT) for axis in numbers.start_indices_batching_dims]
    columns += _unstack(graph, batch, indices, len(batch))
    rows = graph.constant(0, INT)
    inside = graph.constant(True, BOOL)
    for axis, column in zip(indexed, columns, strict=True):
        first, last, size = (graph.constant(n, INT) for n in (0, x.shape[axis] - 1, x.shape[axis]))
        clamped = graph.elementwise("Min", graph.elementwise("Max", column, first), last)
        inside = graph.elementwise("And", inside, _compare("Equal", graph, batch, clamped, column))
        rows = graph.elementwise("Add", graph.elementwise("Mul", rows, size), clamped)
    row_shape = [x.shape[axis] for axis in others]
    row_count = math.prod(x.shape[axis] for axis in indexed)
    table = graph.reshape(graph.transpose(x, indexed + others), [row_count, *row_shape])
    taken = graph.node("Gather", [table, rows], [*batch, *row_shape])
    if params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
        inside = graph.reshape(inside, [*batch, *[1] * len(others)])
        taken = _select(graph, shape, inside, graph.constant(params["fill_value"], x.dtype), taken)
    order = [*(axis for axis in range(len(shape)) if axis not in numbers.offset_dims), *numbers.offset_dims]
    return graph.transpose(graph.reshape(taken, [shape[axis] for axis in order]), np.argsort(order).tolist())


def _reduce(operator: str, graph: Graph, shape: Shape, x: Value, axes: Shape, **_: Any) -> Value:
    if not axes:
        return x
    return graph.cast(graph.node(f"Reduce{operator}", [_as_number(graph, x), list(axes)], shape, keepdims=0), x.dtype)


def _reduce_bools(operator: str, graph: Graph, shape: Shape, x: Value, **params: Any) -> Value:
    if x.dtype != BOOL:
        raise Unsupported("a bitwise reduction")
    return _reduce(operator, graph, shape, x, **params)


def _position(operator: str, graph: Graph, shape: Shape, x: Value, axes: Shape, **_: Any) -> Value:
    found = graph.node(operator, [_as_number(graph, x)], shape, np.dtype(np.int64), axis=axes[0], keepdims=0)
    return graph.cast(found, INT)


def _top_k(graph: Graph, shape: Shape, x: Value, k: int, axis: int = -1) -> list[Value]:
    values = graph.node("TopK", [x, [k]], shape, axis=axis)
    return [values, graph.cast(graph.second_result(values, np.dtype(np.int64)), INT)]


def _angle(graph: Graph, shape: Shape, y: Value, x: Value) -> Value:
    """ONNX has only the arc tangent of one number."""

    def atan2(y: jax.Array, x: jax.Array) -> jax.Array:
        half_turn = jnp.where(x < 0, jnp.where(y < 0, -np.pi, np.pi), 0)
        return jnp.arctan(y / jnp.where(x == 0, 1e-30, x)) + half_turn

    return translate(graph, jax.make_jaxpr(atan2)(*(np.zeros(each.shape, FLOAT) for each in (y, x))), [y, x])[0]


def _matmul(graph: Graph, shape: Shape, left: Value, right: Value, dimension_numbers: Any, **_: Any) -> Value:
    """As one MatMul of [batch, rows, inner] and [batch, inner, columns]."""
    if {left.dtype, right.dtype} != {FLOAT}:
        raise Unsupported("a matmul of integers")

    def arranged(x: Value, side: int) -> Value:
        inner, batch = (list(axes[side]) for axes in dimension_numbers)
        outer = [axis for axis in range(len(x.shape)) if axis not in inner + batch]
        groups = [batch] * bool(batch) + ([inner, outer] if side else [outer, inner])
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        return graph.reshape(graph.transpose(x, list(itertools.chain(*groups))), sizes)

    left, right = arranged(left, 0), arranged(right, 1)
    return graph.reshape(graph.node("MatMul", [left, right], (*left.shape[:-1], right.shape[-1])), shape)


def _as_number(graph: Graph, x: Value) -> Value:
    """Few operators take bools."""
    return graph.cast(x, INT) if x.dtype == BOOL else x


_BROADCASTING: dict[str, Rule] = {  # these need no operand in full
    **{name: functools.partial(_arithmetic, operator) for name, operator in (_ARITHMETIC | _LOGIC).items()},
    **{name: functools.partial(_compare, operator) for name, operator in _COMPARISONS.items()},
    "ne": lambda graph, shape, x, y: graph.elementwise("Not", _compare("Equal", graph, shape, x, y)),
    "max": _maximum,
    "rsqrt": lambda graph, shape, x, **_: graph.elementwise("Reciprocal", graph.elementwise("Sqrt", x)),
    "expm1": lambda graph, shape, x, **_: graph.elementwise(
        "Sub", graph.elementwise("Exp", x), graph.constant(1, FLOAT)
    ),
    "log1p": lambda graph, shape, x, **_: graph.elementwise(
        "Log", graph.elementwise("Add", x, graph.constant(1, FLOAT))
    ),
    "atan2": _angle,
    "square": functools.partial(_power, y=2),
    "integer_pow": _power,
    "select_n": _select,
    "convert_element_type": lambda graph, shape, x, new_dtype, **_: graph.cast(x, np.dtype(new_dtype)),
    "stop_gradient": lambda graph, shape, x: x,
    "copy": lambda graph, shape, x: x,
    "optimization_barrier": lambda graph, shape, *operands: list(operands),
    "broadcast_in_dim": _broadcast,
    "transpose": lambda graph, shape, x, permutation: graph.transpose(x, permutation),
    "iota": _iota,
}
_MOVING: dict[str, Rule] = {
    "reshape": _reshape,
    "squeeze": lambda graph, shape, x, **_: graph.reshape(x, shape),
    "slice": _slice,
    "split": _split,
    "stack": _stack,
    "unstack": _unstack,
    "concatenate": lambda graph, shape, *parts, dimension: graph.node("Concat", parts, shape, axis=dimension),
    "tile": lambda graph, shape, x, reps: graph.node("Tile", [x, list(reps)], shape),
    "pad": _pad,
    "gather": _gather,
}
_COMBINING: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, name.title()) for name in ("sum", "prod", "max", "min")},
    "reduce_or": functools.partial(_reduce_bools, "Max"),
    "reduce_and": functools.partial(_reduce_bools, "Min"),
    "argmax": functools.partial(_position, "ArgMax"),
    "argmin": functools.partial(_position, "ArgMin"),
    "top_k": _top_k,
    "dot_general": _matmul,
}
