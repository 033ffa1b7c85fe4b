"""What the results of the models share."""

from typing import Any, TypeVar

import torch

from ..tables import in_order_of

Result = TypeVar("Result", bound="FittedToColumns")


class FittedToColumns:
    """For a named tuple. The names are no field of it, so that it unpacks as it always has."""

    columns: list[Any] | None = None  # of the frame that it was fitted to

    def with_columns(self: Result, names: list[Any] | None) -> Result:
        if names is not None:
            self.columns = names
        return self

    def _in_fitted_order(self, A: Any) -> Any:
        return A if isinstance(A, torch.Tensor) else in_order_of(self.columns, A)
