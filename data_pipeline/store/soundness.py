"""Finds what is wrong with a store: damage to its files, or scenes that are in two splits."""

import hashlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path

from array_record.python.array_record_module import ArrayRecordReader

from data_pipeline.store import records
from data_pipeline.store.reading import Damaged, Store
from data_pipeline.store.shards import Draft
from data_pipeline.system import files

log = logging.getLogger("jaxmotion")


def damage(store: Store) -> str | None:
    """The first fault that reading all its files finds."""
    for name, split in store.splits.items():
        digest = hashlib.sha256()
        for shard in split["shards"]:
            if not files.exists(store.path / shard):
                return f"{shard} is missing"
            digest.update(files.read_bytes(store.path / shard))
        if digest.hexdigest()[:16] != split["fingerprint"]:
            return f"a shard of {name!r} has changed"
        try:
            store.split(name).require_metadata()
        except Damaged as error:
            return error.fault
    return None


def warn_of_leaks(drafts: list[Draft]) -> None:
    """Scenes are compared by their positions, since IDs may start anew in each split."""
    others: dict[bytes, tuple[str, str]] = {}
    if any(draft.split == "train" for draft in drafts):
        for draft in drafts:
            if draft.split != "train":
                others |= {digest: (draft.split, name) for digest, name in _scenes(draft.path)}
    training = (draft for draft in drafts if draft.split == "train" and others)
    leaks = [others.pop(digest) for draft in training for digest, _ in _scenes(draft.path) if digest in others]
    for split in dict(leaks):
        names = [name for own, name in leaks if own == split]
        log.warning(
            "%d scene(s) of %s are in train too, such as %s. Scores on %s will look better than they are.",
            len(names),
            split,
            names[0],
            split,
        )


def _scenes(shard: Path) -> Iterator[tuple[bytes, str]]:
    """A digest of each scene's positions, and its ID."""
    reader = ArrayRecordReader(str(shard), options="max_parallelism:0")
    try:
        for _ in range(reader.num_records()):
            example = records.parse(reader.read())
            yield hashlib.sha256(example["position"].tobytes()).digest()[:12], json.loads(example["header"])["id"]
    finally:
        reader.close()
