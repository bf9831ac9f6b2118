"""Where scenes are read from, so that nothing is written there."""

import os

from data_pipeline.readers.base import RawScenes
from data_pipeline.store.reading import Split
from data_pipeline.system import files, overwriting


def require_apart(output: files.PathLike, *inputs: object) -> None:
    """As `overwriting.require_apart`. An input is a path, scenes that are read when asked for, or anything else."""
    output = os.path.expanduser(output)
    paths: list[files.PathLike] = []
    for source in inputs:
        if isinstance(source, str | os.PathLike):
            paths.append(os.path.expanduser(source))
        elif isinstance(source, Split):
            paths.append(source.store.path)
        elif isinstance(source, RawScenes) and os.path.isfile(output):
            read = (*getattr(source.reader, "paths", ()), *source.items)
            paths += [path for path in read if os.path.isfile(path) and os.path.samefile(path, output)]
    overwriting.require_apart(output, paths)
