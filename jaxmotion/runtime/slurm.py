"""Which GPUs are a Slurm task's own.

JAX would take the one whose number is SLURM_LOCALID. A task that is bound to its GPU has no such number, and a task
that has a node to itself would leave the others idle.
"""

import re
from collections.abc import Mapping

from data_pipeline.errors import InputError


def is_task(environment: Mapping[str, str]) -> bool:
    return "SLURM_STEP_NODELIST" in environment


def has_other_tasks(environment: Mapping[str, str]) -> bool:
    return environment.get("SLURM_STEP_NUM_TASKS", "1") != "1"


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """Numbered among those that the task sees. None leaves it to JAX: there is no GPU, or the user has chosen."""
    visible = _count(environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES"))
    chosen = "JAX_LOCAL_DEVICE_IDS" in environment or environment.get("JAX_PLATFORMS") == "cpu"
    if chosen or not visible or not is_task(environment):
        return None
    tasks = _tasks_on_node(environment)
    if _is_bound(environment, visible, tasks):
        return list(range(visible))
    if visible % tasks:
        raise InputError(
            f"{tasks} Slurm tasks on this node can't share {visible} GPU(s) equally. "
            "Give --ntasks-per-node=N with --gpus-per-node=N, or with --gpus-per-task=1, and no --gpu-bind."
        )
    each = visible // tasks
    first = each * int(environment["SLURM_LOCALID"])
    return list(range(first, first + each))


def _is_bound(environment: Mapping[str, str], visible: int, tasks: int) -> bool:
    """Whether the task sees its share alone, as under --gpus-per-task, and not all the node's GPUs."""
    requests = environment.get("SLURM_GPUS_PER_TASK", "").split(",")  # such as `volta:3,kepler:1`
    asked = sum(int(request.rpartition(":")[2] or 0) for request in requests)
    on_node = max(int(environment.get("SLURM_GPUS_ON_NODE", 0)), _count(environment.get("SLURM_STEP_GPUS")))
    return visible == asked or visible * tasks == on_node


def _tasks_on_node(environment: Mapping[str, str]) -> int:
    """Slurm writes 2, 2, 2 and 1 as `2(x3),1`."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return by_node[int(environment["SLURM_NODEID"])]


def _count(listed: str | None) -> int:
    return 0 if listed in (None, "", "NoDevFiles") else str(listed).count(",") + 1
