"""Tells users' own tables from the files of a dataset that has one for each scene."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from data_pipeline.errors import InputError
from data_pipeline.formats import archives, bags, table
from data_pipeline.readers import argoverse1, argoverse2, layouts
from data_pipeline.readers.argoverse1.reader import find_maps
from data_pipeline.readers.tables import folders, track_columns
from data_pipeline.system import limits

_ASKED = 20  # files


def are_tables(inputs: Sequence[Path], has_flags: bool, maps: Path | None) -> bool:
    """A table's flags say that files are tables. Files too broken to tell are Argoverse 1's if its maps are near."""
    first = inputs[0]
    if first.is_dir() or archives.is_archive(first):
        root = first if first.is_dir() else archives.unpacked(first)
        splits = _split_folders(root)
        packed = any(archives.named(root, name) for name in ("train", "val", "test", "hd_maps"))
        if not has_flags and (any(map(layouts.added_in, splits or [root])) or (packed and not splits)):
            return False
        paths = list(itertools.islice(itertools.chain(*map(folders.candidates, splits or [root])), _ASKED))
        if not paths or any(_is_table(path, has_flags and not splits) is False for path in paths):
            return False
    else:
        paths = [path for path in inputs[:_ASKED] if path.is_file()]
    verdicts = (verdict for path in paths if (verdict := _is_table(path, has_flags)) is not None)
    verdict = next(verdicts, None)
    return bool(paths) and not _has_maps(first, maps) if verdict is None else verdict


def _split_folders(root: Path) -> list[Path]:
    try:
        return [*layouts.split_folders(root).values()]
    except InputError:  # several, which tables may have
        return []


def _is_table(path: Path, has_flags: bool) -> bool | None:
    """An Argoverse file that has lost a column must not pass for a table without a map."""
    if argoverse2.recognises(path) or path.name.startswith("pruned_argoverse"):
        return False
    if has_flags or (bags.files(path) and not layouts.added_layout(str(path))):
        return True
    if layouts.added_layout(str(path)):
        return False
    try:
        wanted = track_columns.NAMES | {"argoverse1": argoverse1.COLUMNS}
        source = table.Source(path, wanted, limits.TABLE_BYTES, glance=True)
    except InputError:  # the reader names this fault among those of the other files
        return None
    roles = ("objecttype" in source.keys or source.first_row) and re.search(rb"(?i)\b(OTHERS|AGENT)\b", source.content)
    if roles and source.first_row:
        return None
    return not (roles or {"cityname", "focaltrackid"} & {*source.keys})


def _has_maps(path: Path, maps: Path | None) -> bool:
    with contextlib.suppress(InputError):
        return bool(maps or find_maps(path if path.is_dir() else path.parent, None))
    return False
