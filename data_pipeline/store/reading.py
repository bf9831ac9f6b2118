"""Reads a store: a TFDS ArrayRecord dataset of Scenes, with `store.json` beside it."""

import copy
import functools
import hashlib
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import filelock
import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.scene import DatasetSpec, Scene
from data_pipeline.system import files

FORMAT_VERSION = 3  # the newest; a store is written in the oldest version that can hold it
MANIFEST = "store.json"
TFDS_METADATA = ("dataset_info.json", "features.json")


def is_store(path: files.PathLike) -> bool:
    return files.exists(files.join(path, MANIFEST))


class Store:
    def __init__(self, path: files.PathLike):
        self.path = files.join(path)
        if not is_store(path):
            state = "is not a finished store" if files.exists(self.path) else "does not exist"
            raise InputError(f"{path} {state}. Make it with `jaxmotion prepare RAW --data {path}`.")
        manifest = files.read_versioned(self.path / MANIFEST, FORMAT_VERSION)
        try:
            self.spec = DatasetSpec(**manifest["dataset"])
            self.source: str = manifest["source"]
            self.splits: dict[str, dict[str, Any]] = manifest["splits"]
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{self.path / MANIFEST} is damaged ({error!r}). Copy or prepare the store again."
            ) from None

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def split(self, name: str) -> "Split":
        if name not in self.splits:
            raise InputError(f"{self.path} has no split {name!r}. It has: {', '.join(self.splits)}.")
        return Split(self, name)


class Split:
    """Scenes by number. It pickles without its open files, so loader processes can take it.

    A slice of it is a Split too, which reads nothing until it is asked for a scene.
    """

    def __init__(self, store: Store, name: str):
        self.store = store
        self.name = name
        self.fingerprint: str = store.splits[name]["fingerprint"]
        self.skipped: int = store.splits[name].get("skipped", 0)  # broken files that `prepare` went on without
        self._numbers: range | np.ndarray = range(store.splits[name]["scenes"])

    def __len__(self) -> int:
        return len(self._numbers)

    def head(self, count: int) -> "Split":
        return self[:count]

    def take(self, indices: Sequence[int] | np.ndarray) -> "Split":
        """These of its scenes, in this order, under a fingerprint of their own."""
        return self._part(np.asarray(self._numbers)[np.asarray(indices, int)])

    @overload
    def __getitem__(self, index: int) -> Scene: ...

    @overload
    def __getitem__(self, index: slice) -> "Split": ...

    def __getitem__(self, index: int | slice) -> "Scene | Split":
        if isinstance(index, slice):
            return self._part(self._numbers[index])
        return self._decoder.decode(int(self._numbers[index]))

    def _part(self, numbers: range | np.ndarray) -> "Split":
        if np.array_equal(numbers, self._numbers):
            return self
        part = copy.copy(self)
        part._numbers = numbers
        chosen = hashlib.sha256(np.asarray(numbers, "<i8").tobytes()).hexdigest()
        part.fingerprint = files.fingerprint([self.store.splits[self.name]["fingerprint"], chosen])
        return part

    def _record(self, index: int) -> bytes:
        with _READING:
            try:
                return self._source[index]
            except (RuntimeError, ValueError, IndexError) as error:
                raise self._damaged(f"scene {index} of {self.name!r} can't be read: {error}") from None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_source", "_decoder")}

    @functools.cached_property
    def _decoder(self) -> Any:
        from data_pipeline.store import records

        return records.Decoder(self._record, self.store.spec)

    @functools.cached_property
    def _source(self) -> Any:
        import tensorflow_datasets as tfds

        shards = self.store.splits[self.name]["shards"]
        folder = self._local_copy(shards) if files.is_remote(self.store.path) else Path(self.store.path)
        for name in (*TFDS_METADATA, *shards):
            if not (folder / name).exists():
                raise self._damaged(f"{name} is missing")
            if name in shards and (folder / name).stat().st_size != shards[name]:
                raise self._damaged(f"{name} should have {shards[name]} bytes")
        builder = tfds.builder_from_directory(os.fspath(folder.absolute()))
        return builder.as_data_source(split=self.name, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)

    def _local_copy(self, shards: dict[str, int]) -> Path:
        """Training reads scenes in random order, which would cost a request each in an object store."""
        folder = files.cache_folder("stores", self.store.splits[self.name]["fingerprint"])
        with filelock.FileLock(folder / ".lock"):
            for name in (*TFDS_METADATA, *shards):
                if not (folder / name).exists():
                    with files.atomic(folder / name) as draft:
                        files.copy_file(self.store.path / name, draft)
        return folder

    def _damaged(self, fault: str) -> InputError:
        return InputError(f"{self.store.path} is damaged: {fault}. Copy or prepare it again.")


_READING = threading.Lock()  # a source opens its files lazily, and its readers keep a position
