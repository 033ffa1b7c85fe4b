"""The record of what a call launches at full size.

A call runs twice. The rehearsal has real data, but few rows and right-hand sides, and keeps all
that the host reads from the device. The replay has the full size, but meta tensors, and is given
those answers in turn.
"""

import functools
import sys
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torchsketch.ops import cuda
from torchsketch.plan import Task, plan
from torchsketch.rows import Rows

from .in_torch import IN_TORCH
from .pretend import OnGpu

# Our ops that are written in torch's, and so are recorded as those.
_COMPOSITE = ("_solve", "_gaussian", "_gaussian_adjoint", "_srht_adjoint")
# These wait: to know the size of their result, or since that is on the host.
_WAITING = (
    "nonzero",
    "masked_select",
    "_unique2",
    "_local_scalar_dense",
    "equal",
    "_linalg_check_errors",
)

Site = tuple[tuple[str, int], ...]  # the lines of torchsketch that led to an op


class Answer(NamedTuple):
    value: Any
    lengths: list[int]  # of the tensors that were last joined, as `to_host` joins what it reads


Answers = dict[Site, list[Answer]]


class Operand(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    nbytes: int  # a broadcast dimension counts once
    place: tuple[int, int]  # its storage and its offset
    is_column_major: bool


class Op(NamedTuple):
    name: str
    is_ours: bool
    inputs: list[Operand]  # those on the device
    outputs: list[Operand]
    scalars: list[Any]
    is_view: bool
    waits: bool
    bus_bytes: int  # between the host and the device


class Record(NamedTuple):
    ops: list[Op]
    peak_bytes: int  # beyond the arguments


class Unrehearsed(Exception):
    """The replay went another way than the rehearsal."""


def _operands(tree: Any) -> list[Operand]:
    operands = []
    for t in tree_leaves(tree):
        if isinstance(t, OnGpu):
            held = t.held
            distinct = torch.Size(
                size for size, step in zip(t.shape, t.stride(), strict=True) if step
            )
            operands.append(
                Operand(
                    shape=tuple(t.shape),
                    dtype=t.dtype,
                    nbytes=distinct.numel() * t.itemsize,
                    place=(held.untyped_storage()._cdata, int(held.storage_offset())),
                    is_column_major=t.ndim > 1 and t.shape[-1] > 1 and t.stride(-2) == 1,
                )
            )
    return operands


def _site() -> Site:
    lines = []
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("torchsketch."):
            lines.append((module, frame.f_lineno))
        frame = frame.f_back
    return tuple(lines)


def _composite_key(op: Any) -> torch._C.DispatchKey | None:
    """For an op that is written in others. torch's own come here only from inside ours."""
    keys = torch._C.DispatchKey
    if op.namespace == "sketch":
        return keys.CompositeExplicitAutograd if op.overloadpacket.__name__ in _COMPOSITE else None
    is_composite = torch._C._dispatch_has_kernel_for_dispatch_key(
        op.name(), keys.CompositeImplicitAutograd
    )
    return keys.CompositeImplicitAutograd if is_composite else None


def _has_mask(name: str, args: Sequence[Any]) -> bool:
    indices = args[1] if name in ("index", "index_put_") else ()
    return any(index is not None and index.dtype == torch.bool for index in indices)


class Recorder(TorchDispatchMode):
    """Runs the ops of `OnGpu` tensors on what they hold, which is on the device `home`."""

    home: str

    def __init__(self) -> None:
        super().__init__()
        self.ops: list[Op] = []
        self.peak_bytes = 0
        self.joined_lengths: list[int] = []
        self._live: dict[int, int] = {}

    def compute(self, op: Any, args: Any, kwargs: Any, *, is_read: bool) -> Any:
        raise NotImplementedError

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        name = op.overloadpacket.__name__
        if (key := _composite_key(op)) is not None:
            with self:
                return op._op_dk(key, *args, **kwargs)

        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
        wrappers = {id(t.held): t for t in given if isinstance(t, OnGpu)}
        target = args[0].device if name == "copy_" else kwargs.get("device")
        ends_on_gpu = bool(wrappers) if target is None else target.type == "cuda"
        if not (wrappers or ends_on_gpu):
            self.ops.append(Op(name, False, [], [], [], is_view=True, waits=False, bus_bytes=0))
            return op(*args, **kwargs)

        if name == "cat":
            self.joined_lengths = [t.numel() for t in given]
        if ends_on_gpu and "device" in kwargs:
            kwargs["device"] = torch.device(self.home)
        is_read = not ends_on_gpu or name in _WAITING or _has_mask(name, args)
        unwrapped = tree_map(lambda t: t.held if isinstance(t, OnGpu) else t, (args, kwargs))
        result = self.compute(op, *unwrapped, is_read=is_read)
        if ends_on_gpu:
            known = {operand.place[0] for operand in _operands(given)}
            result = tree_map(lambda t: self._wrapped(t, wrappers, known), result)

        on_host = [t for t in tree_leaves((given, result)) if type(t) is Tensor and t.ndim]
        is_blocking = not (kwargs.get("non_blocking") or (name == "copy_" and args[2:3] == (True,)))
        self.ops.append(
            Op(
                name=name,
                is_ours=op.namespace == "sketch",
                inputs=_operands(given),
                outputs=_operands(result),
                scalars=[value for value in args if not isinstance(value, Tensor)],
                is_view=op.is_view or "empty" in name or name == "_unsafe_view",
                waits=is_read or (bool(on_host) and is_blocking),
                bus_bytes=sum(t.nbytes for t in on_host),
            )
        )
        return result

    def _wrapped(self, t: Any, wrappers: dict[int, OnGpu], known_storages: set[int]) -> Any:
        if not isinstance(t, Tensor):
            return t
        if id(t) in wrappers:  # it was changed in place
            return wrappers[id(t)]
        storage = t.untyped_storage()
        if storage._cdata not in known_storages:
            self._live[storage._cdata] = storage.nbytes()
            weakref.finalize(storage, self._live.pop, storage._cdata, None)
            self.peak_bytes = max(self.peak_bytes, sum(self._live.values()))
        return OnGpu(t)


class _Rehearsal(Recorder):
    home = "cpu"

    def __init__(self) -> None:
        super().__init__()
        self.answers: Answers = defaultdict(list)

    def compute(self, op: Any, args: Any, kwargs: Any, *, is_read: bool) -> Any:
        name = op.overloadpacket.__name__
        if name in IN_TORCH:
            op = IN_TORCH[name]
        elif name.endswith("_cuda"):
            op = getattr(torch.ops.sketch, name.removesuffix("_cuda"))
        kwargs.pop("driver", None)  # which only CUDA has
        result = op(*args, **kwargs)
        if is_read:
            value = tree_map_only(Tensor, Tensor.clone, result)
            self.answers[_site()].append(Answer(value, self.joined_lengths))
        return result


class _Replay(Recorder):
    home = "meta"

    def __init__(self, answers: Answers) -> None:
        super().__init__()
        self._answers = {site: list(values) for site, values in answers.items()}

    def compute(self, op: Any, args: Any, kwargs: Any, *, is_read: bool) -> Any:
        name = op.overloadpacket.__name__
        if name == "geqrf":  # which torch has no meta kernel for
            (M,) = args
            return M.mT.contiguous().mT.clone(), M.new_empty(*M.shape[:-2], min(M.shape[-2:]))
        if name == "_linalg_check_errors":
            return None
        if name == "index_put_":
            return args[0]
        if not is_read:
            return op(*args, **kwargs)
        site = _site()
        if site not in self._answers:
            raise Unrehearsed(f"{name} at {site}")
        # A site that is met once for each block is met more often here, and repeats its last.
        waiting = self._answers[site]
        answer = waiting.pop(0) if len(waiting) > 1 else waiting[0]
        if name != "_to_copy":
            return tree_map_only(Tensor, lambda t: t.to(self.home), answer.value)
        if answer.value.shape == args[0].shape:
            return answer.value.clone()
        return _for_all_sides(answer, args[0], self.joined_lengths)


def _for_all_sides(answer: Answer, like: Tensor, lengths: list[int]) -> Tensor:
    """The right-hand sides are alike, so each rehearsed one stands for several."""
    flat = answer.value.flatten()
    is_joined = sum(lengths) == like.numel() and sum(answer.lengths) == len(flat)
    if not is_joined or len(lengths) != len(answer.lengths):
        answer, lengths = answer._replace(lengths=[len(flat)]), [like.numel()]
    parts = []
    for part, length in zip(flat.split(answer.lengths), lengths, strict=True):
        if length < len(part):
            raise Unrehearsed(f"an answer of another shape at {_site()}")
        if length % len(part):  # it is of [A b], and so ends in the right-hand sides
            parts += [part, part[-1:].expand(length - len(part))]
        else:
            parts.append(part.repeat_interleave(length // len(part)))
    return torch.cat(parts).view(like.shape)


def rehearse(work: Callable[..., Any], arguments: Sequence[Tensor], d: int, m: int) -> Answers:
    """On CPU tensors, by the plan of a problem with d rows and m right-hand sides."""
    own_task = Rows.task
    rows_here = len(arguments[0])

    def at_full_size(own: Task) -> Task:
        return own._replace(d=d, m=m if own.m else 0) if own.d == rows_here else own

    def task(rows: Rows, rcond: float | None = None) -> Task:
        return at_full_size(own_task(rows, rcond))

    wrapped = [OnGpu(t) for t in arguments]
    with (
        patch.object(Rows, "task", task),
        patch("torchsketch.least_squares.small.plan", lambda own: plan(at_full_size(own))),
        patch("torchsketch.decompositions.qr._LEAST_BYTES", 1),  # as at full size, all are large
        patch("torchsketch.ops.gram_slices.suits", return_value=True),  # and tall
        patch("torchsketch.ops.gram_slices.sums", functools.partial(cuda.native, "gram")),
        _Rehearsal() as rehearsal,
    ):
        work(*wrapped)
    return dict(rehearsal.answers)


def replay(work: Callable[..., Any], arguments: Sequence[Tensor], answers: Answers) -> Record:
    """On meta tensors."""
    wrapped = [OnGpu(t) for t in arguments]
    with _Replay(answers) as recorder:
        work(*wrapped)
    return Record(recorder.ops, recorder.peak_bytes)
