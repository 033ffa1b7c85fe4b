"""Where the rows of a problem come from, and the passes over them. Nothing here is public."""

from .arguments import (
    as_ridge,
    as_weights,
    check_shapes,
    finite_number,
    is_vector,
    local_ridge,
    local_weights,
    matrix_error,
)
from .arrays import ArrayRows, BatchRows
from .base import Rows, SummarisedRows
from .blas import tall_product, times_factor
from .blocks import Block, block_height, joined
from .derived import CountedRows, DerivedRows, ResidualRows, widened
from .host import to_host
from .problem import CORE_DIMENSIONS, Problem, stacked, unflattened
from .products import block_gram, block_sums, product
from .range import (
    OutOfRange,
    are_in_range,
    naming_columns,
    raise_if_not_finite,
    require_finite,
    require_in_range,
    require_representable,
)
from .sums import RightFactor, Sums
