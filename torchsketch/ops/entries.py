"""The entries of each sketch as tensors. This mirrors csrc/common/random.h, bit for bit."""

import torch
from torch import Tensor

SPARSE_STREAM, GAUSSIAN_STREAM, SIGN_STREAM, SAMPLE_STREAM = (i << 29 for i in range(4))
_WORD = 0xFFFFFFFF


def philox(indices: Tensor, channel: int | Tensor, k: int, seed: int) -> Tensor:
    """The four words of Philox4x32-10 for each index, in plain torch."""
    x, y = indices & _WORD, (indices >> 32) & _WORD
    z, w = torch.zeros_like(x) + channel, torch.full_like(x, k)
    key0, key1 = seed & _WORD, (seed >> 32) & _WORD
    for _ in range(10):
        p, q = x * 0xD2511F53, z * 0xCD9E8D57  # these wrap to the unsigned product's bits
        x, y = ((q >> 32) ^ y ^ key0) & _WORD, q & _WORD
        z, w = ((p >> 32) ^ w ^ key1) & _WORD, p & _WORD
        key0, key1 = (key0 + 0x9E3779B9) & _WORD, (key1 + 0xBB67AE85) & _WORD
    return torch.stack(torch.broadcast_tensors(x, y, z, w), dim=-1)


def normal_pair(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two standard normal float32 values from two words."""
    bits = ((a >> 1) | 1).float().view(torch.int32) - 0x3F3504F3
    e, m = ((bits >> 23) - 31).float(), ((bits & 0x7FFFFF) + 0x3F3504F3).view(torch.float32)
    s = (m - 1) / (m + 1)
    square = e * -1.38629436 + s * _series(s * s, 1 / 9, 1 / 7, 1 / 5, 1 / 3, 1) * -4
    # MKL's root may be off by a bit, which in float64 is lost in the rounding to float32.
    radius = square.double().sqrt().float() if square.is_cpu else square.sqrt()
    t = ((((b ^ 2**31) - 2**31) >> 8) | 1).float() * (0.785398163 * 2**-23)
    sine = t * _series(t * t, 1 / 362880, -1 / 5040, 1 / 120, -1 / 6, 1)
    cosine = _series(t * t, 1 / 40320, -1 / 720, 1 / 24, -1 / 2, 1)
    radius, swap = radius * sign_of(b), (b & 2) != 0
    return radius * torch.where(swap, sine, cosine), radius * torch.where(swap, cosine, sine)


def _series(x: Tensor, first: float, *rest: float) -> Tensor:
    total = torch.full_like(x, first)
    for coefficient in rest:
        total = x * total + coefficient
    return total


def sign_of(bits: Tensor) -> Tensor:
    """-1 where the low bit is set, and 1 elsewhere."""
    return (1 - 2 * (bits & 1)).to(torch.int8)


def span(offset: int, count: int, device: torch.device) -> Tensor:
    # Added afterwards: arange works out its length in floating point.
    return torch.arange(count, device=device) + offset


def sparse_entries(rows: Tensor, k: int, nnz: int, seed: int) -> list[tuple[Tensor, Tensor]]:
    """For each band of a sparse sign sketch, the bucket and the sign of each of `rows`."""
    size, larger = divmod(k, nnz)
    entries = []
    for s in range(nnz):
        if s % 4 == 0:
            words = torch.ops.sketch._draw(rows, SPARSE_STREAM + s // 4, k, seed)
        word = words[:, s % 4]
        place = (word & ~1) * (size + (s < larger)) >> 32
        entries.append((s * size + min(s, larger) + place, sign_of(word)))
    return entries


def srht_signs(offset: int, count: int, k: int, seed: int, device: torch.device) -> Tensor:
    """Entries offset : offset + count of the diagonal of D."""
    skipped = offset % 128
    draws = span(offset // 128, (skipped + count + 127) // 128, device)
    words = torch.ops.sketch._draw(draws, SIGN_STREAM, k, seed)
    return sign_of(words[..., None] >> span(0, 32, device)).flatten()[skipped : skipped + count]


def rotation_signs(n: int, seed: int, device: torch.device) -> Tensor:
    """Those of a RandomHadamard. No SRHT has k = 0, so they are independent of all of theirs."""
    return srht_signs(0, n, 0, seed, device)


def srht_samples(k: int, bits: int, seed: int, device: torch.device) -> Tensor:
    """The k rows of the Hadamard matrix of order 2**bits that P picks."""
    low_bits = bits // 2
    low_mask, high_mask = (1 << low_bits) - 1, (1 << (bits - low_bits)) - 1
    low, high = span(0, k, device) & low_mask, span(0, k, device) >> low_bits
    for turn in range(0, 8, 2):
        high = high ^ torch.ops.sketch._draw(low, SAMPLE_STREAM + turn, k, seed)[:, 0] & high_mask
        low = low ^ torch.ops.sketch._draw(high, SAMPLE_STREAM + turn + 1, k, seed)[:, 0] & low_mask
    return high << low_bits | low


def hadamard_entries(rows: Tensor, columns: Tensor) -> Tensor:
    """H[rows, columns] of the Sylvester matrix, with broadcasting."""
    common = rows & columns
    for shift in (32, 16, 8, 4, 2, 1):
        common = common ^ common >> shift
    return sign_of(common)


def srht_blocks(
    offset: int, count: int, block: int, k: int, bits: int, seed: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """How the SRHT samples the blocks of `block` rows that cover offset : offset + count.

    Returns the row of a transformed block that each sample takes, (k,), and the sign that it takes
    it with from each block, (blocks, k).
    """
    samples = srht_samples(k, bits, seed, device)
    blocks = span(offset // block, (offset % block + count + block - 1) // block, device)
    return samples % block, hadamard_entries(blocks[:, None], samples // block)
