"""Refuses a task that cannot fit in memory, before anything is allocated.

The free memory is the least that the system, the control groups and the resource limits allow.
"""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from skspline.exceptions import TooLargeError

# A request for fewer bytes than this is not worth asking the system about.
_ALWAYS_FITS = 2**24
# A task may take this share of the free memory. The rest is for temporaries and other programs.
_USABLE = 0.85
_ROOT = Path("/")


class _ControlGroupFiles(NamedTuple):
    """The files in which a version of Linux's control groups keeps what psutil does not read."""

    folder: str
    limit: str
    usage: str
    reclaimable: str


_VERSION_2 = _ControlGroupFiles(
    "sys/fs/cgroup", "memory.max", "memory.current", "(?:in)?active_file"
)
_VERSION_1 = _ControlGroupFiles(
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    "total_(?:in)?active_file",
)


def _read(path: Path) -> str:
    """Return the text of a file, or an empty string if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _room_in_control_groups() -> Iterator[int]:
    """Yield the unused bytes of each control group in which the process is nested."""
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files, group = _VERSION_1 if controllers else _VERSION_2, PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = _ROOT / files.folder / level
            # A group without a limit has no such file, or has "max" in it.
            with contextlib.suppress(ValueError):
                limit, used = int(_read(folder / files.limit)), _read(folder / files.usage)
                cached = re.findall(
                    rf"(?m)^{files.reclaimable} (\d+)", _read(folder / "memory.stat")
                )
                yield limit - max(int(used or 0) - sum(map(int, cached)), 0)


def _room_under_limits() -> Iterator[int]:
    """Yield the unused bytes under each resource limit of the process."""
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, field in [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]:
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY and hasattr(used, field):
                yield limit - getattr(used, field)


def available_bytes() -> int:
    """Return the number of bytes that the process can still allocate."""
    rooms = [psutil.virtual_memory().available, *_room_in_control_groups(), *_room_under_limits()]
    return max(min(rooms), 0)


def fits(n_doubles: float) -> bool:
    """Return whether there is room for this many numbers in double precision."""
    return 8 * n_doubles < _ALWAYS_FITS or 8 * n_doubles < _USABLE * available_bytes()


def require_memory(n_doubles: float, task: str, remedy: str) -> None:
    """Raise TooLargeError, naming the task and a remedy, unless the numbers fit in memory."""
    if not fits(n_doubles):
        raise TooLargeError(
            f"{task} needs {8 * n_doubles / 1e9:,.2f} GB of memory, and the limit here is "
            f"{_USABLE * available_bytes() / 1e9:,.2f} GB. {remedy}"
        )
