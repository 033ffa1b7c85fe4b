"""How much memory a computation may still take."""

import contextlib
import os
import resource
from pathlib import Path

import torch


def free_memory(device: torch.device) -> int:
    """In bytes. On a CPU, the least that the machine, a container and `ulimit -v` allow."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    page = os.sysconf("SC_PAGE_SIZE")
    limits, mapped, resident = [os.sysconf("SC_PHYS_PAGES") * page], 0, 0
    with contextlib.suppress(OSError):
        mapped, resident = (page * int(n) for n in Path("/proc/self/statm").read_text().split()[:2])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    room = min(limits) - resident
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, resident)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, cap - used)
    return max(room, 0)
