"""Writes an export: the weights, a program for each shape bucket, and `export.json`."""

import io
from typing import Any

import jax
import numpy as np

from data_pipeline.batching import buckets
from data_pipeline.errors import InputError
from data_pipeline.system import files, progress
from data_pipeline.system.overwriting import EXPORT_FILES, is_among
from jaxmotion import models
from jaxmotion.converters import onnx, stablehlo
from jaxmotion.converters.forward import Forward
from jaxmotion.inference.exported import FORMAT_VERSIONS, NEWEST_VERSION, WEIGHTS, ExportFolder, checksum
from jaxmotion.inference.packed import Forecaster
from jaxmotion.models import weights
from jaxmotion.runs import calibration_file
from jaxmotion.runs.peek import EXPORT_MANIFEST
from jaxmotion.runs.run_folder import Run

_CONVERTERS = {"stablehlo": stablehlo, "onnx": onnx}


def export_run(run: Run, folder: files.PathLike, largest: float, format: str = "stablehlo") -> dict[str, Any]:
    """`largest` is the last bucket's size, in typical scenes."""
    converter = _CONVERTERS[format]
    forecaster = Forecaster(run.architecture, run.params, typical_size=run.typical_size)
    named = weights.by_name(run.params)
    np.savez(archive := io.BytesIO(), allow_pickle=False, **named)
    contents = {WEIGHTS: archive.getvalue()}
    replaced = _replaceable(folder, contents[WEIGHTS], format)
    if calibration_file.NAME in replaced and not run.calibrations:
        raise InputError(f"{folder} holds a calibration, which this run lacks. Give a new folder as --out.")
    described = []
    ladder = buckets.ladder(forecaster.buckets[0].tolist(), largest)
    for number, bucket in enumerate(progress.bar("export", len(ladder), "shape", iterable=ladder)):
        blank = forecaster.blank(bucket)
        program = converter.convert(Forward(run.architecture, named, blank))
        name = f"bucket-{number}.{converter.EXTENSION}"
        contents[name] = program.content
        described.append(
            {
                "program": name,
                "rows": dict(zip(blank._fields, bucket.tolist(), strict=True)),
                "inputs": _describe(program.inputs),
                "outputs": _describe(program.outputs),
            }
        )
    config = run.architecture.config
    has_path_scales = any(name.endswith("path_scales") for name in program.outputs)
    needs_newest = has_path_scales or run.calibrations or run.architecture.spec.protocol
    manifest = {
        "format_version": NEWEST_VERSION if needs_newest else FORMAT_VERSIONS[format],
        "format": format,
        "model": config.model.name,
        "plugin": models.entry(config.model.name).plugin,
        "step": run.step,
        "dataset": run.architecture.spec.as_record(),
        "roughness": run.roughness,
        "graph_builder": type(forecaster.builder).__name__,
        "config": config.to_dict(),  # with the weights, enough to export again for a JAX that can't read these programs
        "focal_only": forecaster.focal_only,
        "platforms": converter.PLATFORMS,
        "jax_version": jax.__version__,
        "buckets": described,
        "sha256": {name: checksum(content) for name, content in contents.items()},
    }
    for name in sorted(replaced - contents.keys(), key=lambda name: name != EXPORT_MANIFEST):
        files.remove(files.join(folder, name))
    for name, content in contents.items():
        files.write_bytes(files.join(folder, name), content)
    if run.calibrations:
        run.calibrations.write(folder)
    files.write_json(files.join(folder, EXPORT_MANIFEST), manifest)  # last: it marks the export as finished
    return manifest


def _replaceable(folder: files.PathLike, weights: bytes, format: str) -> set[str]:
    """The files of an export that is unfinished, or has these weights in this format. Anything else is refused."""
    entries = files.visible_entries(folder)
    own = {name for name in entries if is_among(name, EXPORT_FILES)}
    try:
        export = ExportFolder(folder)
        with export.manifest() as manifest:
            is_free = (manifest["sha256"][WEIGHTS], export.format) == (checksum(weights), format)
    except files.NewerFormat:
        raise
    except (InputError, FileNotFoundError):
        is_free = own == set(entries) or any(name.startswith("bucket-") for name in own)
        if entries == [WEIGHTS]:  # which may be the user's own
            is_free = files.read_bytes(files.join(folder, WEIGHTS)) == weights
    if not is_free:
        raise InputError(f"{folder} is not empty (it holds {entries[0]}). Give a new folder as --out, or delete it.")
    return own


def _describe(arrays: dict[str, Any]) -> dict[str, str]:
    return {name: f"{array.dtype}{list(array.shape)}" for name, array in arrays.items()}
