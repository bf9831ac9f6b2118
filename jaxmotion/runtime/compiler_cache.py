"""Keeps compiled programs between processes."""

import contextlib
import os
import time
from pathlib import Path

import jax

from data_pipeline.system import files

_CHECKED = ".checked"  # its time is that of the last check
_CLOCKS_DIFFER_SECONDS = 5


def use_cache() -> None:
    """Unless the caller has chosen a cache, or none can be written, or it could split the hosts."""
    if not jax.config.values["jax_compilation_cache_dir"] and not _hosts_compile_together():
        with contextlib.suppress(OSError):
            folder = files.cache_folder("xla")
            jax.config.update("jax_compilation_cache_dir", os.fspath(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
            remove_cut_entries(folder)


def remove_cut_entries(folder: Path) -> None:
    """Of those that changed since the last check. A kill can cut one short, and JAX would never write it again."""
    began = time.time()
    marker = folder / _CHECKED
    since = marker.stat().st_mtime - _CLOCKS_DIFFER_SECONDS if marker.exists() else 0
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be quicker
            if entry.stat().st_ctime >= since and not _is_whole(entry.read_bytes()):
                entry.unlink()
    marker.touch()
    os.utime(marker, (began, began))


def _is_whole(entry: bytes) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:  # it is not public
        return True
    try:
        return bool(decompress_executable(entry))
    except Exception:  # of zlib, or of one of two zstd libraries
        return False


def _hosts_compile_together() -> bool:
    """For GPUs, XLA shares its autotuning out among the hosts, and JAX fills the cache of the first alone.

    On a restart that host would find the program, and those with another disk would wait for its share.
    """
    return jax.distributed.is_initialized() and jax.process_count() > 1 and jax.default_backend() == "gpu"
