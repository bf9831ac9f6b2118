"""Simulates traffic, then prepares, trains, evaluates and draws, as you would with a real dataset.

jaxmotion demo --workdir runs/demo
"""

import contextlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxmotion import cli

DEFAULT = "hivt_64_fast:demo"
_HIVT = "hivt_64:short"


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("demo", __doc__, writes=["workdir"])
    parser.add_config(default="")
    parser.add_argument("--workdir", type=Path, metavar="RUN", help="default: runs/demo")
    parser.add_argument(
        "--scenes", type=cli.positive(int), default=1200, metavar="N", help="to train on (default: 1200)"
    )
    args = parser.parse(argv)

    from jaxmotion.runs.config import load_config

    workdir = args.workdir or Path("runs/demo")
    name = args.config or _default(workdir, args.overrides)
    name = name if ":" in name or name.endswith(".py") else f"{name}:short"
    config = load_config(name, args.overrides)
    parser.start_jax()

    from jaxmotion.cli.demonstration import demonstrate

    demonstrate(config, workdir, args.scenes)


def _default(workdir: Path, overridden: Iterable[str]) -> str:
    """The first release's demo trained HiVT, so that is what its folders and HiVT's own fields still get."""
    from jaxmotion.runs.config import flatten, load_config
    from jaxmotion.runs.peek import RUN_RECORD

    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        if json.loads((workdir / RUN_RECORD).read_bytes())["config"]["model"]["name"] == "hivt":
            return _HIVT
    ours, of_hivt = (flatten(load_config(name).to_dict()) for name in (DEFAULT, _HIVT))
    return _HIVT if any(field in of_hivt and field not in ours for field in overridden) else DEFAULT


if __name__ == "__main__":
    cli.run(main)
