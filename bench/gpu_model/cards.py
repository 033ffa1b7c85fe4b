"""The rates of the model. None was measured by us.

Each has its source beside it. A number is that of an issue or pull request of pytorch/pytorch.
Where a source gives a range, the end is taken that favours a peer of one large product.
"""

from typing import NamedTuple

import torch

MICROSECOND = 1e-6


class Card(NamedTuple):
    key: str  # as the kernel timer names it
    name: str  # as the driver does
    capability: tuple[int, int]
    multiprocessors: int
    memory_bytes: float
    peak_bytes: float  # a second
    achievable_bytes: float  # the same as the kernel timer's
    float64_flops: float  # on tensor cores, where those are the faster
    float32_flops: float
    tf32_flops: float
    half_flops: float
    int8_flops: float
    shared_bytes: int  # that a block can opt in to

    def flops(self, dtype: torch.dtype, tf32: bool = False) -> float:
        if dtype.itemsize == 2:
            return self.half_flops
        if dtype == torch.float64:
            return self.float64_flops
        return self.tf32_flops if tf32 else self.float32_flops


# From NVIDIA's data sheets, without sparsity. The achievable bandwidth is from Luo et al.,
# Benchmarking and dissecting the Hopper GPU architecture.
H100 = Card(
    key="h100",
    name="NVIDIA H100 80GB HBM3",
    capability=(9, 0),
    multiprocessors=132,
    memory_bytes=80e9,
    peak_bytes=3.352e12,
    achievable_bytes=3.05e12,
    float64_flops=67e12,
    float32_flops=67e12,
    tf32_flops=495e12,
    half_flops=990e12,
    int8_flops=1979e12,
    shared_bytes=227 * 1024,
)
RTX_4090 = Card(
    key="rtx4090",
    name="NVIDIA GeForce RTX 4090",
    capability=(8, 9),
    multiprocessors=128,
    memory_bytes=24e9,
    peak_bytes=1.008e12,
    achievable_bytes=0.93e12,
    float64_flops=1.3e12,
    float32_flops=83e12,
    tf32_flops=83e12,
    half_flops=165e12,
    int8_flops=660e12,
    shared_bytes=99 * 1024,
)
CARDS = (H100, RTX_4090)

# The host. It is commonly reported to take 5 to 10 microseconds over an op, with its Python.
OP_SECONDS = 10 * MICROSECOND
VIEW_SECONDS = 2 * MICROSECOND  # a guess; also an allocation, or an op on a small CPU tensor
FURTHER_LAUNCH_SECONDS = 4 * MICROSECOND  # commonly reported, for each launch from C++
WAKE_SECONDS = 10 * MICROSECOND  # a guess: from the end of the last kernel until a wait returns
BUS_BYTES = 12e9  # a second; commonly reported for pageable memory on PCIe 4

# The device.
GAP_SECONDS = 2 * MICROSECOND  # between two kernels, as in the kernel timer
KERNEL_START_SECONDS = 10 * MICROSECOND  # a guess at what the timer's slope leaves out

# Shares of the peak flops.
PRODUCT_SHARE = 0.8  # cuBLAS is commonly reported to reach 0.6 to 0.8 on large shapes
TRIANGULAR_SHARE = 0.5  # a guess, for trsm and potrf
INT8_SHARE = 0.7  # the middle of that range, since no peer has such a product
REFLECTION_SHARE = 0.25  # a guess, for geqrf, LU, and the reductions of eigh and the SVD

# A guess at cuBLAS's tile for int8. A last wave of tiles takes as long as a full one.
INT8_TILE = 128

# A factorisation of modest order is a chain of short kernels, and so takes a time for each column.
SUBSTITUTION_COLUMN_SECONDS = 0.1 * MICROSECOND  # flagos-ai/FlagGems 5011: 53 for two of order 256
CHOLESKY_COLUMN_SECONDS = 0.7 * MICROSECOND  # a guess
QR_COLUMN_SECONDS = 5.6 * MICROSECOND  # 54725: 2.9 ms at order 512
LU_COLUMN_SECONDS = 8.4 * MICROSECOND  # 56887: 4.3 ms at order 512
EIGH_COLUMN_SECONDS = 18 * MICROSECOND  # 174674: 1.8 ms at order 100
SVD_COLUMN_SECONDS = 100 * MICROSECOND  # a guess, for gesvd

# torch's loops over the members of a batch.
MEMBER_SECONDS = 25 * MICROSECOND  # 143281: 210 ms for 8,192 members in orgqr
BATCHED_QR_ROWS = 256  # 56253: with more rows geqrf loops,
BATCHED_QR_ROWS_A_MEMBER = 16  # and so it does with fewer members than the rows over this
BATCHED_QR_FLOPS = 0.75e9  # of one member. 54725: 29 ms at order 256
BATCHED_LU_ORDER = 16  # torch's source: beyond this order a batch may go to MAGMA, which waits
