"""The emulator can fail."""

import pytest
import torch

from .. import emulator

DATA = torch.arange(256.0)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_sound_kernel_passes(order):
    assert torch.equal(emulator.run("sound", DATA, order=order)[0], DATA.flip(0))


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("fault", ["missing_barrier", "uninitialised"])
def test_unwritten_shared_memory_reads_as_nan(fault, order):
    assert emulator.run(fault, DATA, order=order)[0].isnan().any()


def test_the_order_of_threads_varies():
    results = [emulator.run("missing_barrier", DATA, order=order)[0] for order in range(3)]
    assert len({tuple(result.isnan().tolist()) for result in results}) == 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("global_overrun", "out of bounds"),
        ("shared_overrun", "AddressSanitizer: heap-buffer-overflow"),
        ("misaligned", "misaligned"),
        ("divergent_barrier", "divergent barrier"),
        ("divergent_shuffle", "divergent barrier"),
        ("large_grid", "limits"),
        ("large_block", "limits"),
        ("large_shared", "limits"),
    ],
)
def test_a_fault_is_caught(fault, message):
    with pytest.raises(emulator.EmulatorError, match=message):
        emulator.run(fault, DATA)
