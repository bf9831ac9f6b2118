"""Forecasts with an export's ONNX models. It does not import JAX."""

import numpy as np

from data_pipeline.errors import InputError
from jaxmotion.inference.exported import Export, Program, cause

# By default, CUDA's matmuls round their operands to TensorFloat-32, which moves forecasts by centimetres.
_PROVIDERS: dict[str, dict[str, str]] = {"CUDAExecutionProvider": {"use_tf32": "0"}, "CPUExecutionProvider": {}}


def session(content: bytes) -> Program:
    """An ONNX model as a function from named arrays to named arrays. It runs on a GPU if ONNX Runtime can."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3  # errors
    options.intra_op_num_threads = 1  # a scene's operators are too small to share, and idle threads spin
    providers = [each for each in _PROVIDERS.items() if each[0] in onnxruntime.get_available_providers()]
    model = onnxruntime.InferenceSession(content, options, providers)
    outputs = [output.name for output in model.get_outputs()]
    used = [each.name for each in model.get_inputs()]
    return lambda inputs: dict(zip(outputs, model.run(outputs, {name: inputs[name] for name in used}), strict=True))


def opened(path: object, content: bytes) -> Program:
    """As `session`, with an InputError that names the export's file."""
    try:
        return session(content)
    except ImportError:
        raise InputError(f"{path} is of an ONNX export. To run it: pip install onnxruntime") from None
    except Exception as error:  # ONNX Runtime's have no common class
        raise InputError(f"ONNX Runtime can't run {path} ({cause(error)}). Upgrade it, or export again.") from error


class OnnxExport(Export):
    """An export whose programs are ONNX models."""

    def _open(self, name: str, content: bytes, inputs: dict[str, np.ndarray]) -> Program:
        return opened(self.folder / name, content)
