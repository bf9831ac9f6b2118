"""Writes a store from a process pool. Finished shards survive an interruption or a broken input file."""

import dataclasses
import hashlib
import os
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordWriter
from etils import epath

from data_pipeline import files, parallel, records
from data_pipeline.errors import InputError
from data_pipeline.progress import scene_bar
from data_pipeline.readers.base import RawDataset, RawScenes
from data_pipeline.store import FORMAT_VERSION, MANIFEST, Store, is_store

UNFINISHED = "unfinished"


class Shard(NamedTuple):
    split: str
    scenes: RawScenes
    draft: Path  # named after its inputs, so that it is reused only if they are unchanged


def write_store(raw: RawDataset, path: files.PathLike, workers: int | None = None) -> Store:
    target = epath.Path(path)
    remote = files.is_remote(target)
    folder = files.cache_folder("uploads", files.fingerprint(str(target))) if remote else Path(path).absolute()
    shards = [
        Shard(split, part, folder / UNFINISHED / files.fingerprint([split, FORMAT_VERSION, part.stamp()]))
        for split, scenes in raw.splits.items()
        for part in _cut(scenes)
    ]
    source = files.fingerprint([shard.draft.name for shard in shards])
    if is_store(target):
        if Store(target).source != source:
            raise InputError(f"{path} already holds a store of other files. Give another --data, or delete it.")
        return Store(target)
    entries = files.visible_entries(target)
    if entries and not (folder / UNFINISHED).exists():
        raise InputError(f"{path} is not empty (it holds {entries[0]}). Give a new folder as --data.")

    (folder / UNFINISHED).mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / UNFINISHED / "lock", timeout=0):
            _write_shards(shards, workers or parallel.cores())
            manifest = {
                "format_version": FORMAT_VERSION,
                "dataset": dataclasses.asdict(raw.spec),
                "source": source,
                "splits": _assemble(folder, shards),
            }
            if remote:
                for name in set(files.visible_entries(folder)) - {UNFINISHED}:
                    files.copy_file(folder / name, target / name)
            files.write_json(target / MANIFEST, manifest)  # last: it marks the store as finished
    except filelock.Timeout:
        raise InputError(f"Another process is preparing {path}. Wait for it, or give another --data.") from None
    shutil.rmtree(folder if remote else folder / UNFINISHED)
    return Store(target)


def _cut(scenes: RawScenes) -> Iterator[RawScenes]:
    """Cuts where a name's hash says so: removing one file then changes one shard, not all later ones."""
    usual = 256 if len(scenes) < 50_000 else 1024
    start = 0
    for end, item in enumerate(scenes.items, 1):
        at_mark = zlib.crc32(os.fsencode(os.path.basename(item))) % usual == 0
        if at_mark or end - start == 4 * usual or end == len(scenes):
            yield dataclasses.replace(scenes, items=scenes.items[start:end])
            start = end


def _write_shards(shards: list[Shard], workers: int) -> None:
    waiting = [shard for shard in shards if not shard.draft.exists()]
    total = sum(len(shard.scenes) for shard in shards)
    left = sum(len(shard.scenes) for shard in waiting)
    faults: dict[str, None] = {}  # a missing map is one fault, however many scenes need it
    with scene_bar("prepare", total, initial=total - left) as bar:
        results = parallel.in_processes(_write_shard, waiting, workers if left > 1000 else 1)
        for shard, found in zip(waiting, results, strict=True):
            faults.update(dict.fromkeys(found))
            bar.update(len(shard.scenes))
    if faults:
        raise InputError("\n".join([*faults, "Then run the same command again: finished work is kept."]))


def _write_shard(shard: Shard) -> list[str]:
    """Writes the shard, or returns what is wrong with its files."""
    encoded, faults = [], []
    for index, item in enumerate(shard.scenes.items):
        try:
            scene = shard.scenes[index]
            if shard.split != "test" and not scene.has_truth:
                raise InputError(f"{item}: the future is missing. Restore the file, or move it to the test split.")
            encoded.append(records.encode(scene))
        except InputError as error:
            faults.append(str(error))
    if not faults:
        with files.atomic(shard.draft) as draft:
            try:
                writer = ArrayRecordWriter(os.fspath(draft), "group_size:1,zstd:3")
                for record in encoded:
                    writer.write(record)
                writer.close()
            except RuntimeError as error:
                raise InputError(f"{shard.draft} can't be written ({error}). Free some space.") from None
    return faults


def _assemble(folder: Path, shards: list[Shard]) -> dict[str, dict]:
    """Gives the shards their TFDS names and metadata, and describes each split."""
    for stale in folder.glob("scenes-*.array_record-*"):
        stale.unlink()
    splits, infos = {}, []
    for split in dict.fromkeys(shard.split for shard in shards):
        own = [shard for shard in shards if shard.split == split]
        sizes, digest = {}, hashlib.sha256()
        for number, shard in enumerate(own):
            name = f"scenes-{split}.array_record-{number:05}-of-{len(own):05}"
            content = shard.draft.read_bytes()
            digest.update(content)
            sizes[name] = len(content)
            shard.draft.replace(folder / name)
        lengths = [len(shard.scenes) for shard in own]
        infos.append(tfds.core.SplitInfo(name=split, shard_lengths=lengths, num_bytes=sum(sizes.values())))
        splits[split] = {"scenes": sum(lengths), "fingerprint": digest.hexdigest()[:16], "shards": sizes}
    tfds.folder_dataset.write_metadata(
        data_dir=folder, features=records.features(), split_infos=infos, version="1.0.0", check_data=False
    )
    return splits
