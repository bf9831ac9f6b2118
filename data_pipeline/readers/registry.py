"""Where a user's reader joins ours."""

from data_pipeline.errors import InputError
from data_pipeline.readers import base, downloads, layouts


def add_reader(reader: layouts.Layout | downloads.Download, protocol: str | None = None) -> None:
    """It is asked before those that were there. `protocol` is that of the dataset which its `SPEC` names."""
    if protocol:
        base.ADDED_PROTOCOLS[reader.SPEC.name] = protocol  # type: ignore[union-attr]
    if isinstance(reader, downloads.Download):
        downloads.DOWNLOADS[:] = [reader, *(other for other in downloads.DOWNLOADS if other is not reader)]
    elif isinstance(reader, layouts.Layout):
        layouts.add(reader)
    else:
        raise InputError(
            f"{reader!r} is not a reader. Give a FileReader, or an object or a module with SPEC, EXTENSION, "
            "scene_id, scene_files and open_files; or with recognises, open_dataset and open_scenes."
        )
