"""Reads records from shards, and keeps only so many of them open."""

import collections
import os
import threading
from pathlib import Path

from array_record.python.array_record_module import ArrayRecordReader

from data_pipeline.system import resources

_Key = tuple[Path, str]


class _OpenShards:
    """TFDS's data source never closes a shard, and a dataset may have more of them than a process may open."""

    def __init__(self) -> None:
        self._readers: collections.OrderedDict[_Key, ArrayRecordReader] = collections.OrderedDict()
        self._lock = threading.Lock()  # a reader keeps a position

    def read(self, shard: Path, stamp: str, number: int) -> bytes:
        """One record. `stamp` tells this shard from an earlier file of its name. Damage is a RuntimeError."""
        with self._lock:
            reader = self._readers.pop((shard, stamp), None) or self._open(shard)
            record = reader.read([number])[0]
            self._readers[shard, stamp] = reader
            return record

    def _open(self, shard: Path) -> ArrayRecordReader:
        while len(self._readers) >= resources.open_files() // 4:
            self._readers.popitem(last=False)[1].close()
        shard.open("rb").close()  # raises an OSError for a fault that is no damage, such as a missing permission
        reader = ArrayRecordReader(os.fspath(shard), options="readahead_buffer_size:0", file_reader_buffer_size=32768)
        if not reader.ok():
            reader.close()  # which raises the cause
        return reader


read_record = _OpenShards().read
