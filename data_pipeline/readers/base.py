"""What a reader gives: lazy lists of scenes that can be sent to other processes."""

import dataclasses
import os
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from data_pipeline import limits
from data_pipeline.scene import DatasetSpec, Scene


class Reader(Protocol):
    def read(self, item: str) -> Scene: ...

    def stamp(self, item: str) -> str:
        """Something cheap that changes when the item does."""


def file_stamp(paths: Sequence[str | os.PathLike]) -> str:
    found = [(os.path.basename(path), os.stat(path)) for path in paths if os.path.exists(path)]
    return repr([(name, status.st_size, status.st_mtime_ns) for name, status in found])


@dataclasses.dataclass(frozen=True)
class RawScenes:
    reader: Reader
    items: Sequence[str]  # usually paths

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Scene:
        return limits.check_scene(self.items[index], self.reader.read(self.items[index]))

    def stamp(self) -> list[str]:
        return [self.reader.stamp(item) for item in self.items]


class RawDataset(NamedTuple):
    spec: DatasetSpec
    splits: dict[str, RawScenes]
