"""Keeps a second run out of a folder."""

import contextlib
import threading

from data_pipeline.system import files, locks


def exclusive(workdir: files.PathLike) -> contextlib.AbstractContextManager[threading.Event]:
    """Holds the folder. It gives an event that is set if the lock is lost."""
    refusal = f"Another process is writing to {workdir}. Wait for it to end, or give another --workdir."
    return locks.held(files.join(workdir, ".lock"), refusal)
