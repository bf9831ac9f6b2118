"""What this process may use. In a container or a Slurm job, that is less than the machine has."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_ENOUGH_FILES = 10_240  # macOS refuses more


def cores() -> int:
    """The cores that it may run on, or fewer if its control group has a quota of CPU time."""
    quotas = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([visible_cores(), *(math.ceil(time / period) for time, period in quotas)])


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> int:
    """The bytes that are installed, or fewer if its control group has a limit."""
    limits = [*_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *(limit for (limit,) in limits)])


def open_files() -> int:
    """How many files it may have open."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return _ENOUGH_FILES if limit == resource.RLIM_INFINITY else limit


def allow_more_open_files() -> None:
    """Raises `ulimit -n`, as far as any user may."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    wanted = _ENOUGH_FILES if hard == resource.RLIM_INFINITY else min(hard, _ENOUGH_FILES)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(wanted, open_files()), hard))


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each group above this process that sets a limit. `max` and -1 set none."""
    for folder in _own_groups(controller):
        with contextlib.suppress(OSError, ValueError):
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers


def _own_groups(controller: str) -> Iterator[Path]:
    """A line of version 2 names no controller. A container sees its own group as the root."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                yield from (_GROUPS / controllers / each for each in (own, *own.parents))
