"""Refuses what cannot fit in memory, before anything is allocated."""

import contextlib
import os
import re
from pathlib import Path

from skspline.exceptions import TooLargeError

_ALWAYS_FITS = 2**28  # bytes that are not worth asking the system about
_USABLE = 0.85  # of what is free; the rest is for temporaries and other programs
_ASSUMED = 2**33  # where the system does not say
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    limits = []
    with contextlib.suppress(OSError):
        found = re.findall(r"MemAvailable:\s+(\d+)", Path("/proc/meminfo").read_text())
        limits += [1024 * int(kilobytes) for kilobytes in found]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED)


def fits(n_doubles: float) -> bool:
    return 8 * n_doubles < _ALWAYS_FITS or 8 * n_doubles < _USABLE * available_bytes()


def require_memory(n_doubles: float, task: str, remedy: str) -> None:
    if not fits(n_doubles):
        raise TooLargeError(
            f"{task} needs {8 * n_doubles / 1e9:,.1f} GB of memory, and the limit here is "
            f"{_USABLE * available_bytes() / 1e9:,.1f} GB. {remedy}"
        )
