"""What nvcc made of the kernels. It is compiled here, and not run."""

import os
import re
import shutil

import pytest

from ..emulator import nvcc

CHOSEN = os.environ.get("TORCHSKETCH_TEST_ARCHS", "90")
pytestmark = [
    pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc"),
    pytest.mark.parametrize(
        "architecture", nvcc.ARCHITECTURES if CHOSEN == "all" else CHOSEN.split()
    ),
]
MOST_GRAM_SPILL = 40
# Half types that meet float32 in one tile keep four elements to a pack.
EIGHT_BYTES = r"(srht|scatter|owners)_kernel<(Half|BFloat16)|fwht_kernel<(Half|BFloat16), \w+, 4,"


@pytest.fixture
def kernels(architecture):
    if not nvcc.knows(architecture):
        pytest.skip(f"this nvcc does not know sm_{architecture}")
    return nvcc.compiled(architecture)


def test_no_kernel_spills(kernels, architecture):
    spills = {name: kernel.local_bytes for name, kernel in kernels.items() if kernel.local_bytes}
    if int(architecture) < 90:  # half of a thread's 128 registers hold its sums
        spills = {
            name: size
            for name, size in spills.items()
            if not name.startswith("gram_kernel") or size > MOST_GRAM_SPILL
        }
    assert kernels and spills == {}


def test_hot_kernels_keep_their_vector_loads(kernels):
    hot = {
        name
        for name in kernels
        if re.match("scatter|owners|gather|adjoint|fwht|srht|residual", name)
    }
    assert len(hot) == 36
    for name in hot:
        assert kernels[name].widest_load >= (8 if re.match(EIGHT_BYTES, name) else 16), name


def test_where_the_atomics_are(kernels):
    for name, kernel in kernels.items():
        assert kernel.has_global_atomics == name.startswith(("scatter", "owners", "gram_kernel")), (
            name
        )
        assert not kernel.has_shared_float_atomics, name
