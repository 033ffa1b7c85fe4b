"""What an accumulator's solve returns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inputs import as_tensor
from .accumulated.layout import as_labels
from .affine import affine, check_columns


class LinearFit(NamedTuple):
    """With groups, each field has a first axis of them."""

    solution: Tensor  # (n, m)
    intercept: Tensor  # (m,). It is zero unless it was asked for
    residuals: Tensor  # (m,): the weighted sum of squares, at any rank
    rank: Tensor  # (): of A, which is centred if there is an intercept
    standard_errors: Tensor  # (n, m)

    def predict(self, A: Any, group: Any = None) -> Tensor:
        """A @ solution + intercept, for rows of shape (..., n).

        With groups, each row takes the fit of its `group`. Without that argument, the result has a
        first axis with the prediction of every fit.
        """
        if self.solution.ndim == 2:
            if group is not None:
                raise ValueError("group needs a fit of an accumulator with groups")
            return affine(A, self.solution, None, self.intercept)
        count, _, m = self.solution.shape
        if group is None:
            side_by_side = self.solution.movedim(0, 1).flatten(1)
            Y = affine(A, side_by_side, None, self.intercept.flatten())
            return Y.unflatten(-1, (count, m)).movedim(-2, 0)
        return self._of_own_groups(as_tensor("A", A).to(self.solution.device), group)

    def _of_own_groups(self, A: Tensor, group: Any) -> Tensor:
        count, n, m = self.solution.shape
        check_columns(tuple(A.shape), self.solution[0])
        labels = as_labels(group, A.shape[:-1], A.device)
        if ((labels < 0) | (labels >= count)).any():
            raise ValueError(f"a group must be from 0 to {count - 1}")
        rows = A.to_dense().reshape(-1, n)
        Y = rows.new_empty(len(rows), m, dtype=torch.promote_types(A.dtype, self.solution.dtype))
        present, sizes = labels.unique(return_counts=True)
        for label, own in zip(
            present.tolist(), labels.argsort().split(sizes.tolist()), strict=False
        ):
            Y[own] = affine(rows[own], self.solution[label], None, self.intercept[label])
        return Y.view(*A.shape[:-1], m)
