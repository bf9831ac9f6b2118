"""The models that ship in the package. Each is a folder here: a run's `run.json`, and its weights in one file."""

import os
from pathlib import Path

from data_pipeline.errors import InputError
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


def require_writable(folder: PathLike) -> None:
    """For a folder that is to be trained in."""
    if os.fspath(folder).startswith(PREFIX) and not os.path.exists(folder):
        raise InputError(
            f"{folder} ships with the package, and can't be changed. To train on from it, give a new --workdir, "
            "and --config convoy_pretrained."
        )
