"""A forward pass as an ONNX model that holds its weights, of standard operators and fixed shapes.

Convoy and HiVT need only the rules of `onnx_rules.py`, which keep to what TensorRT's parser takes. A model with
other operations goes through jax2onnx, whose time grows with the square of their number.
"""

import importlib.util
import logging
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core

from data_pipeline.errors import InputError
from jaxmotion.converters.forward import Arrays, Converted, Forward
from jaxmotion.inference.exported import cause
from jaxmotion.ops import sorted_segments

EXTENSION = "onnx"
PLATFORMS = ("onnxruntime",)
_JAX2ONNX_OPSET = 21
_DEPEND_ON_DATA = {"NonZero", "Compress", "Unique", "Loop", "If"}


def convert(forward: Forward) -> Converted:
    """The serialised model, with the inputs that its outputs depend on. It computes in float32."""
    require("onnx")
    from jaxmotion.converters.onnx_graph import Unsupported

    with sorted_segments.without_scatters():
        trace = jax.make_jaxpr(lambda inputs: forward(forward.weights, inputs, "float32"), return_shape=True)
        traced, outputs = trace(forward.inputs)
    if scatters := {name for name in _primitives(traced.jaxpr) if name.startswith("scatter")}:
        raise _refusal(forward, f"it uses {min(scatters)}, whose shapes in ONNX depend on the data")
    try:
        model = by_rules(forward.architecture.config.model.name, traced, forward.inputs, outputs)
    except Unsupported:
        model = _by_jax2onnx(forward, traced, outputs)
    used = {each.name: forward.inputs[each.name] for each in model.graph.input}
    return Converted(model.SerializeToString(), used, outputs)


def by_rules(name: str, traced: Any, inputs: Arrays, outputs: Arrays, every_input: bool = False) -> Any:
    """The ModelProto of a traced function from one dict of arrays to another."""
    from jaxmotion.converters.onnx_graph import Graph
    from jaxmotion.converters.onnx_rules import translate

    graph = Graph()
    results = translate(graph, traced, [graph.input(key, inputs[key]) for key in sorted(inputs)])
    for key, value in zip(sorted(outputs), results, strict=True):
        graph.output(key, value, outputs[key])
    return graph.model(name, every_input)


def _by_jax2onnx(forward: Forward, traced: Any, outputs: Arrays) -> Any:
    require("jax2onnx")
    import jax2onnx

    logging.getLogger("onnx_ir").setLevel(logging.ERROR)  # it warns of each inner value whose type it infers later
    names = sorted(forward.inputs)
    try:
        # From JAX's primitives. Given the model itself, the converter would put its own functions in JAX's place.
        model = jax2onnx.to_onnx(
            lambda *arrays: tuple(jax.extend.core.jaxpr_as_fun(traced)(*arrays)),
            [jax.ShapeDtypeStruct(forward.inputs[name].shape, forward.inputs[name].dtype) for name in names],
            model_name=forward.architecture.config.model.name,
            opset=_JAX2ONNX_OPSET,
            input_names=names,
            output_names=sorted(outputs),
        )
    except Exception as error:  # each of its plugins raises what it likes
        raise _refusal(forward, f"jax2onnx can't convert it ({cause(error)})") from error
    if unusable := {node.op_type for node in model.graph.node if node.domain or node.op_type in _DEPEND_ON_DATA}:
        raise _refusal(forward, f"it needs {min(unusable)}, which is no standard operator of fixed shape")
    needed = {name for node in model.graph.node for name in node.input} | outputs.keys()
    for unused in [each for each in model.graph.input if each.name not in needed]:
        model.graph.input.remove(unused)
    return model


def require(package: str) -> None:
    """Raises an InputError that names the extra, if the package is missing."""
    if importlib.util.find_spec(package) is None:
        raise InputError(f'An ONNX export needs {package}. In the checkout, run: pip install ".[onnx]"')


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def _refusal(forward: Forward, reason: str) -> InputError:
    name = forward.architecture.config.model.name
    return InputError(
        f"{name} can't be exported as ONNX: {reason}. Use --format stablehlo, or a run of convoy or HiVT."
    )
