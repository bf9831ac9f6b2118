"""What a killed command leaves in a run folder."""

from data_pipeline.system import files
from jaxmotion.runs import lock

_FIRST_STEP = "00000000"


def clear_killed_import(workdir: files.PathLike) -> None:
    """An import writes the checkpoint of step 0 and then `run.json`. Training writes `run.json` first."""
    checkpoints = files.join(workdir, "checkpoints")

    def was_killed() -> bool:
        return files.visible_entries(workdir) == ["checkpoints"] and {*files.visible_entries(checkpoints)} <= {
            _FIRST_STEP
        }

    if was_killed():
        with lock.exclusive(workdir):
            if was_killed():  # and not still under way
                files.remove(checkpoints)
