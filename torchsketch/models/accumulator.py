"""A summary of rows that can be updated, merged, saved and solved."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..factors.gram import Gram
from ..factors.moments import Moments, members_of, merged_members
from ..inputs import working_device
from ..ops import eager, full_precision, has_gram_kernel, is_gram_trusted, uncompiled
from ..rows import SummarisedRows, finite_number, local_ridge, require_finite, to_host
from .accumulated.layout import Layout, Update, checked_update
from .accumulated.pending import Pending
from .accumulated.solve import fit_of
from .accumulated.stored import KEYS, layout_in, restored, stored
from .accumulated.tally import LEAST_WEIGHT, Tally
from .linear_fit import LinearFit
from .low_rank.principal_axes import axes_of_moments
from .low_rank.wanted import Wanted
from .pca import PCAResult, require_variance, result_of
from .ridge.grid import given_penalties
from .ridge.methods import methods_for_stack
from .ridge_cv import RidgeCVResult, best_fit, delivered

_NAME = "torchsketch.Accumulator"


class Accumulator(nn.Module):
    """Takes rows of n columns with m right-hand sides, a batch at a time, and fits to them all.

    `dtype` is the precision to which rows are rounded, and that of the results. The state is in
    float64 whatever a parent module is cast to, and has no buffer for `DistributedDataParallel` to
    overwrite. With `groups=G`, each row belongs to a group from 0 to G - 1.
    """

    _tally: Tally
    _pending: Pending
    _home: torch.device  # of the caller's tensors
    _device: torch.device  # of the state

    def __init__(
        self,
        n: int,
        m: int = 0,
        *,
        groups: int | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | int | None = None,
    ) -> None:
        super().__init__()
        self._layout = Layout.checked(n, m, groups, dtype)
        self._start_on(torch.empty(0, device=device).device)

    def extra_repr(self) -> str:
        return str(self._layout)

    # Rows go in.

    @uncompiled
    def update(self, A: Any, b: Any = None, *, weights: Any = None, group: Any = None) -> None:
        """A is (..., n), and b is (..., m). All leading axes are rows.

        `weights`, or a mask, and `group` have the leading shape; `group` may also be one number. A
        row of weight zero may hold anything. Bad values are reported when a result is asked for,
        so that a GPU is never waited for.
        """
        update = checked_update(self._layout, self._home, A, b, weights, group)
        if self._home != self._device:
            update = Update._make(None if t is None else t.to(self._device) for t in update)
        if self._pending.takes(update):
            self._pending.add(update)
            if self._pending.is_full():
                self._current()
            return
        for piece in update.pieces(self._layout):
            self._tally = self._tally.with_rows(self._layout, *piece)

    @eager
    def merge(self, other: "Accumulator") -> "Accumulator":
        """Takes the rows of another, which may be on another device and is left as it is."""
        if not isinstance(other, Accumulator):
            raise TypeError(f"an accumulator merges with another, not {type(other).__name__}")
        if other._layout != self._layout:
            raise ValueError(f"cannot merge {other} into {self}")
        self._tally = self._current().merged(other._current().to(self._device))
        return self

    @eager
    def decay(self, factor: float) -> None:
        """Multiplies the weight of all rows so far by a number from 0 to 1."""
        factor = finite_number("factor", factor)
        if not 0 <= factor <= 1:
            raise ValueError(f"factor must be from 0 to 1, not {factor}")
        if factor == 0:
            self.reset()
        elif factor < 1:
            self._tally = self._current().decayed(factor)

    def reset(self) -> None:
        """Forgets all rows."""
        self._pending.clear()
        self._tally = Tally.empty(self._layout, self._device)

    # Results come out. Each leaves the state ready for more rows.

    @property
    def count(self) -> Tensor:
        """The sum of the weights of all rows, which is their number if they had none."""
        return self._delivered(self._current().mean.weight.sum())

    @eager
    def mean(self) -> Tensor:
        """Of the columns of A, over all rows."""
        mean = self._of_all_rows().mean
        assert mean is not None
        if not mean.weight > 0:
            raise ValueError("a mean needs a row with a weight above zero, and there is none")
        return self._delivered(mean.value[: self._layout.n].to(self._layout.dtype))

    @eager
    def covariance(self) -> Tensor:
        """Of the columns of A, over all rows. It is divided by `count` - 1, as in `torch.cov`."""
        mean, scatter = self._of_all_rows()
        assert mean is not None
        require_variance(float(mean.weight))
        if not isinstance(scatter, Gram):
            scatter = Gram.of(scatter.as_block(), scatter.T.dtype)
        covariance = (scatter.hermitian().mT / (mean.weight - 1)).to(self._layout.dtype)
        if not covariance.isfinite().all():
            raise torch.linalg.LinAlgError(f"the variance is too large for {covariance.dtype}")
        return self._delivered(covariance)

    @eager
    def solve(self, ridge: Any = 0.0, *, intercept: bool = False) -> LinearFit:
        """Minimises sum(weights * |A x + intercept - b|^2) + sum(ridge * |x|^2), for each group.

        x and its rank are those of `lstsq`. The standard errors are the classical ones of weighted
        least squares. They are NaN with a ridge, and for a coefficient that the rows leave open.
        """
        self._require_b("solve")
        rows = self._rows(is_batch=True)
        ridge = local_ridge(ridge, rows.n, rows.device)
        rows.ridge = None if ridge is None else ridge.expand(*rows.batch, -1)
        tally = self._checked()
        if ridge is None and not tally.rows.any():
            raise ValueError("there is no row with a weight above zero; call update first")
        with full_precision(rows.device):
            fit = fit_of(rows, tally.moments, tally.rows, bool(intercept))
        if self._layout.groups is None:
            fit = members_of(fit, 0)
        return LinearFit._make(map(self._delivered, fit))

    @eager
    def ridge_cv(
        self, ridges: Any = None, *, per_target: bool = False, intercept: bool = True
    ) -> RidgeCVResult:
        """`torchsketch.ridge_cv` of all rows, with the groups as its folds."""
        self._require_b("ridge_cv")
        rows = self._rows()
        given = given_penalties(ridges, rows.device)
        tally = self._checked()
        folds = (tally.mean.weight > 0).nonzero().squeeze(1)
        if len(folds) < 2:
            raise ValueError(
                f"ridge_cv takes the groups as its folds, and needs rows in 2 of them, not "
                f"{len(folds)}; make the accumulator with groups=5, say, and give update a group"
            )
        methods = methods_for_stack(rows, members_of(tally.moments, folds), bool(intercept))
        return delivered(_NAME, best_fit(rows, methods, given, per_target), False, self._home, [])

    @eager
    def pca(self, rank: int | None = None, *, energy: float | None = None) -> PCAResult:
        """`torchsketch.pca` of the columns of A, over all rows."""
        rows = self._rows()
        moments = self._of_all_rows()
        require_variance(float(self.count))
        wanted = Wanted.checked(rank, energy, 0, min(rows.n, int(self._tally.rows.sum())))
        return result_of(_NAME, rows, axes_of_moments(rows, moments, wanted), self._home, [])

    # What those share.

    def _current(self) -> Tally:
        """With the rows that wait."""
        if self._pending:
            self._tally = self._tally.with_rows(self._layout, *self._pending.joined())
            self._pending.clear()
        return self._tally

    def _checked(self, *, needs_b: bool = True) -> Tally:
        """Raises for the bad values of any update."""
        tally = self._current()
        if not needs_b:
            tally = tally._replace(moments=tally.moments.without_b())
        bad_weights, bad_groups, weights = to_host(
            tally.bad_weights, tally.bad_groups, tally.mean.weight
        )
        if bad_weights:
            raise ValueError(
                f"weights must be finite and not negative, and {bad_weights:.0f} were not"
            )
        if bad_groups:
            raise ValueError(
                f"a group must be from 0 to {self._layout.members - 1}, and {bad_groups:.0f} "
                "rows had another"
            )
        scatter = tally.moments.scatter
        is_tiny = (weights > 0) & (weights < LEAST_WEIGHT) & isinstance(scatter, Gram)
        if is_tiny.any() or not (weights < torch.inf).all():
            raise torch.linalg.LinAlgError("the weights are too large or too small; rescale them")
        sizes = scatter.column_squares() if isinstance(scatter, Gram) else scatter.scale.sqrt
        require_finite(self._rows(is_batch=True), sizes)
        return tally

    def _of_all_rows(self) -> Moments:
        """Of A alone."""
        return merged_members(self._checked(needs_b=False).moments)

    def _rows(self, *, is_batch: bool = False) -> SummarisedRows:
        n, m, groups, dtype = self._layout
        rows = SummarisedRows(n, m, dtype, self._device, has_groups=groups is not None)
        rows.batch = (self._layout.members,) if is_batch else ()
        return rows

    def _require_b(self, call: str) -> None:
        if not self._layout.m:
            raise ValueError(f"{call} needs right-hand sides; make the accumulator with m above 0")

    def _delivered(self, t: Tensor) -> Tensor:
        if self._home != self._device and t.dtype == torch.float64:  # which that device lacks
            t = t.float()
        return t.to(self._home).resolve_conj().contiguous()

    # The state, as a module's.

    def _start_on(self, home: torch.device, tally: Tally | None = None) -> None:
        layout, device = self._layout, working_device(home)
        if tally is None:
            layout.require_room(device)
        self._tally = Tally.empty(layout, device) if tally is None else tally.to(device)
        self._home = home
        self._device = device
        self._pending = Pending(layout, device)
        if has_gram_kernel(layout.n, layout.dtype, device):
            is_gram_trusted(device)  # whose first call waits, as no update may

    def _with_tally(self, tally: Tally) -> "Accumulator":
        """A new one of the same sizes."""
        n, m, groups, dtype = self._layout
        other = Accumulator(n, m, groups=groups, dtype=dtype, device="meta")
        other._start_on(self._home, tally)
        return other

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Accumulator":
        """Follows a move, and ignores a cast."""
        home = fn(torch.empty(0, device=self._home)).device
        if home != self._home:
            self._start_on(home, None if self._home.type == "meta" else self._current())
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for key, t in stored(self._layout, self._current()).items():
            destination[prefix + key] = t

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        state = {k.removeprefix(prefix): t for k, t in state_dict.items() if k.startswith(prefix)}
        if "format" in state:
            layout_in(state)  # a later version may have other keys
        unexpected_keys += [prefix + key for key in state if key not in KEYS]
        missing = [prefix + key for key in KEYS if key not in state]
        missing_keys += missing
        if missing:
            return
        takes_device = local_metadata.get("assign_to_params_buffers", False)
        home = state["scatter"].device if takes_device else self._home
        self._start_on(home, restored(self._layout, state, working_device(home)))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the same tensors as a `state_dict`, so attributes can be renamed."""
        state = super().__getstate__()
        for name in ("_layout", "_tally", "_home", "_device", "_pending"):
            del state[name]
        return {**state, "record": stored(self._layout, self._current())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        record = state.pop("record")
        super().__setstate__(state)
        self._layout = layout_in(record)
        device = record["scatter"].device
        self._start_on(device, restored(self._layout, record, device))
