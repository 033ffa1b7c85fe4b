"""The singular values and right singular vectors of A with its columns scaled to unit norm."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .passes import Sums, normal_sums
from .rows import Rows

# Below this many eps, a relative singular value of a sketch may be the sketch's own rounding.
_DOUBT = 256
# A good sketch leaves the Gram matrix of A P with a condition number of 4 to 40.
GOOD_GRAM_CONDITION = 100.0
_ATTEMPTS = 8


def rank_cutoff(rows: Rows) -> float:
    """The relative singular value at which rounding alone could explain a direction."""
    return max(16.0, 4 * math.sqrt(rows.n)) * rows.eps


def ratio(rows: Rows, values: Tensor) -> float:
    """The largest of `values` over the smallest; Inf if that is not positive."""
    low, high = rows.agree(torch.stack(values.aminmax())).tolist()
    return high / low if low > 0 else math.inf


def is_doubtful(rows: Rows, condition: float) -> bool:
    return condition * _DOUBT * rows.eps >= 1


@dataclass(frozen=True)
class Factor:
    """A / scale = U diag(sigma) V^H, over the directions that are kept."""

    scale: Tensor  # (n,)
    sigma: Tensor  # (rank,), falling
    V: Tensor  # (n, rank)
    gram_condition: float  # of the Gram matrix that it came from, which amplifies rounding

    @classmethod
    def of(
        cls,
        rows: Rows,
        R: Tensor,
        scale: Tensor,
        gram_condition: float,
        cutoff: float | None = None,
    ) -> "Factor":
        """From any R with R^H R = (A / scale)^H (A / scale)."""
        _, sigma, Vh = torch.linalg.svd(R, full_matrices=False)
        cutoff = rank_cutoff(rows) if cutoff is None else cutoff
        rank = int(rows.number((sigma > cutoff * sigma[:1]).sum()))
        return cls(scale, sigma[:rank], Vh[:rank].mH, gram_condition)

    @property
    def rank(self) -> int:
        return len(self.sigma)

    @property
    def whitener(self) -> Tensor:
        """W such that A W has orthonormal columns."""
        return self.V / self.sigma / self.scale.unsqueeze(1)

    def unscaled(self, units: Tensor) -> Tensor:
        """A matrix with the singular values and right singular vectors of A * units."""
        return self.sigma.unsqueeze(1) * self.V.mH * (self.scale * units)


def triangular_inverse(R: Tensor) -> Tensor:
    identity = torch.eye(len(R), dtype=R.dtype, device=R.device)
    return torch.linalg.solve_triangular(R, identity, upper=True)


def preconditioned_factor(
    rows: Rows, R0: Tensor, scale: Tensor, x: Tensor, *, triangular: bool = True
) -> tuple[Factor, Sums]:
    """rand_cholQR for any rank, from the triangular factor R0 of a sketch of A / scale.

    Also returns the sums at x. The Gram matrix G of A P shows after the fact how good the sketch
    was. If it was poor, the factor just found is the next R0, as in shifted Cholesky QR.
    """
    for _ in range(_ATTEMPTS):
        raised = rows.zeros(rows.n).real
        if triangular and not is_doubtful(rows, ratio(rows, torch.linalg.svdvals(R0))):
            P = triangular_inverse(R0)  # half the work of a full P
        else:
            # Doubtful singular values are raised, so that A P stays bounded. Each column of A P
            # then has an error of eps / sigma, which is only eps in A.
            _, sigma, Vh = torch.linalg.svd(R0)
            floor = _DOUBT * rows.eps * sigma[0].clamp(min=1)
            P, raised = Vh.mH / sigma.maximum(floor), (sigma < floor).double()
        P = rows.agree((P / scale.unsqueeze(1)).to(rows.dtype))
        sums = normal_sums(rows, x, P, gram=True)
        if not sums.gram.isfinite().all():
            break
        values, W = torch.linalg.eigh(sums.gram)
        condition = ratio(rows, torch.linalg.eigvalsh(sums.gram + raised.diag()))
        good = condition <= GOOD_GRAM_CONDITION
        shift = 0.0 if good else rows.eps * float(values[-1])
        R1 = values.clamp(min=shift).sqrt().unsqueeze(1) * W.mH
        R = torch.linalg.solve(P.to(rows.wide) * scale.unsqueeze(1), R1, left=False)
        if good:
            return Factor.of(rows, R, scale, condition), sums
        R0 = torch.linalg.qr(R, mode="r").R
    raise torch.linalg.LinAlgError(
        "the sketch of A gave no usable preconditioner; try another seed, or float64"
    )
