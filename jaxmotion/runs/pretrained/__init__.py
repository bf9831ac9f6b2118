"""The models that ship in the package. Each is a folder here: a run's `run.json`, and its weights in one file."""

import io
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.system import files
from data_pipeline.system.files import PathLike

PREFIX = "pretrained:"
WEIGHTS = "weights.npz"
_HERE = Path(__file__).parent


def located(folder: PathLike) -> str:
    """The folder that a name such as `pretrained:convoy` stands for. Any other path has its `~` expanded."""
    name = os.fspath(folder)
    if not name.startswith(PREFIX) or os.path.exists(name):
        return os.path.expanduser(name)
    known = {f"{PREFIX}{path.parent.name}": path.parent for path in _HERE.glob(f"*/{WEIGHTS}")}
    if name not in known:
        raise InputError(f"There is no model {name}. The package has: {', '.join(sorted(known))}.")
    return str(known[name])


def is_packed(folder: PathLike) -> bool:
    """Whether a run folder has one file of weights in place of checkpoints, as these have."""
    return files.exists(files.join(folder, WEIGHTS)) and not files.exists(files.join(folder, "checkpoints"))


def read(folder: PathLike) -> tuple[dict[str, np.ndarray], int]:
    """The arrays of a packed run, named as in a checkpoint, and its step."""
    path = files.join(folder, WEIGHTS)
    try:
        arrays = dict(np.load(io.BytesIO(files.read_bytes(path)), allow_pickle=False))
        return arrays, int(arrays.pop("step"))
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error!r}). Copy it again, or install jaxmotion again.") from None


def require_writable(folder: PathLike) -> None:
    """For a folder that is to be trained in."""
    if os.fspath(folder).startswith(PREFIX) and not os.path.exists(folder):
        raise InputError(
            f"{folder} ships with the package, and can't be changed. To train on from it, give a new --workdir, "
            "and --config convoy_pretrained."
        )
