"""What a stretch of code asked of the device."""

import ctypes
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Recording:
    events: list[dict[str, Any]] = field(default_factory=list)

    def _of(self, kind: str) -> list[dict[str, Any]]:
        return [event for event in self.events if event["kind"] == kind]

    @property
    def launches(self) -> list[dict[str, Any]]:
        """The interpreted kernels, each with its device, stream, grid and counts."""
        return self._of("launch")

    @property
    def aten(self) -> list[str]:
        """torch's own ops. On a GPU, each is at least one launch or copy unless it is empty."""
        return [event["name"] for event in self._of("aten")]

    @property
    def syncs(self) -> list[str]:
        """The cause of each wait of the host. `item` shows as cudaStreamSynchronize."""
        return [event["name"] for event in self._of("sync")]

    @property
    def svd_drivers(self) -> list[str]:
        return [event["name"] for event in self._of("driver")]

    def total(self, count: str) -> int:
        return sum(launch[count] for launch in self.launches)

    @property
    def ops(self) -> int:
        return len(self.launches) + len(self.aten)

    def reads_of(self, A: Any) -> float:
        """How often a contiguous tensor was read, in its own sizes.

        A torch op reads the largest part of it that it was given, once. A launch reads it as often
        as the sectors that it loads would hold it, to the nearest whole number.
        """
        inside = range(A.data_ptr(), A.data_ptr() + A.nbytes)
        by_torch = sum(
            max((size for at, size in event["operands"] if at in inside), default=0)
            for event in self._of("aten")
        )
        loaded = (round(32 * launch["load_sectors"] / A.nbytes) for launch in self.launches)
        return by_torch / A.nbytes + sum(loaded)


@contextmanager
def record() -> Iterator[Recording]:
    """The recording is filled when the block ends. Blocks do not nest."""
    switch = ctypes.CDLL(None).standin_record
    switch.restype = ctypes.c_char_p
    recording = Recording()
    switch(True)
    try:
        yield recording
    finally:
        recording.events.extend(map(json.loads, switch(False).splitlines()))
