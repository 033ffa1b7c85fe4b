"""Where the rows of a problem come from, and the passes over them. Nothing here is public."""

from .arrays import (
    ArrayRows,
    BatchRows,
    as_weights,
    check_not_negative,
    check_shapes,
    is_vector,
    local_weights,
    matrix_error,
    member_name,
)
from .base import Rows, Sums
from .blocks import Block, block_height, to_host
from .derived import CountedRows, DerivedRows, ResidualRows, widened
from .products import Preconditioner, block_sums, product, tall_product
from .scaling import (
    OutOfRange,
    RescaledRows,
    are_in_range,
    as_returned,
    largest_entries,
    original_solution,
    require_finite,
    require_in_range,
    require_representable,
    unit_ratios,
    within_range,
    without_zeros,
)
