"""Finds how much memory this process may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the files with the limits of the process's control group and of all above it.

    SLURM sets the limit on the job, and runs a task below.
    """
    mount = root / "sys/fs/cgroup"
    yield mount / "memory.max"
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:  # version 2
                yield mount / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield mount / controllers / level / "memory.limit_in_bytes"


def memory_limit(root: Path = Path("/")) -> int:
    """Return the machine's memory, or the lower limit of a container or a job."""
    limit: int = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # there are no control groups
        for file in _limit_files(root):
            with contextlib.suppress(OSError, ValueError):  # this level has no limit
                limit = min(limit, int(file.read_text()))
    return limit
