"""The columns of a wide matrix, as the rows of a tall one."""

from collections.abc import Iterator

import torch

from ..factors.mean import centred
from ..inputs import is_sparse
from ..plan import Source
from ..rows import Block, Rows, sparse


class Columns(Rows):
    """The adjoint of the weighted rows of a block, some columns at a time.

    After a pass, `means` has what it took from each column if it `centres`, and `sizes` the largest
    entry that was left if it `measures`.
    """

    def __init__(
        self, block: Block, dtype: torch.dtype, *, centres: bool, measures: bool = False
    ) -> None:
        A = block.A
        super().__init__(A.shape[0], 0, dtype, A.device, Source.DISK)
        self.adjoint = sparse.adjoint_csr(A) if is_sparse(A) else A.mH
        self.means = self.zeros(A.shape[1])
        self.sizes = self.zeros(A.shape[1]).real
        self._weights = block.weights
        self._centres = centres
        self._measures = measures

    @property
    def d(self) -> int:
        return self.adjoint.shape[0]

    def blocks(self) -> Iterator[Block]:
        for part in Block.of_matrix(self.adjoint).split(max(self.height(), self.n // 2)):
            own = slice(part.offset, part.offset + part.height)
            columns = part.dense().A.mH
            if self._centres:
                mean, columns = centred(columns, self._weights, self.dtype)
                self.means[own] = mean.value
            columns = Block.of_matrix(columns, self._weights).weighted(self.dtype).A
            if self._measures:
                self.sizes[own] = columns.abs().amax(0)
            yield Block.of_matrix(columns.mH)._replace(offset=part.offset)
