"""Prices each call on each card, with TF32 off and on, and prints the tables."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from . import paper
from .calls import KERNELS, WHOLE_CALLS, Call
from .cards import CARDS
from .pretend import pretending
from .record import Answers, Record, Unrehearsed, rehearse, replay
from .tables import PREDICTIONS, tables
from .timeline import price

# A rehearsal has so many rows, or so many for each column: enough to keep the condition number.
_REHEARSED_ROWS = 2**14
_REHEARSED_ROWS_A_COLUMN = 3
# It has at most so many right-hand sides, which is more than the residual kernel takes.
_REHEARSED_SIDES = 32


@contextmanager
def _tf32(allowed: bool) -> Iterator[None]:
    """On CUDA alone, so that the products of a rehearsal keep their digits."""
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32" if allowed else "ieee"
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


def _rehearsed(call: Call) -> Answers:
    d, n = call.shape[0], call.shape[-1]
    torch.manual_seed(0)
    length = min(d, max(_REHEARSED_ROWS, _REHEARSED_ROWS_A_COLUMN * n))
    arguments = call._replace(m=min(call.m, _REHEARSED_SIDES)).arguments(
        torch.device("cpu"), length
    )
    return rehearse(call.work, arguments, d, call.m)


class _Recorded(NamedTuple):
    record: Record
    answers: Answers

    @property
    def steps(self) -> list[tuple[str, list[torch.dtype]]]:
        return [(op.name, [t.dtype for t in op.inputs]) for op in self.record.ops]


def _recorded(call: Call, on_other_card: _Recorded | None) -> _Recorded:
    """The answers of another card will do only if the call takes the very same steps."""

    def given(answers: Answers) -> _Recorded:
        return _Recorded(replay(call.work, call.meta_arguments(), answers), answers)

    with suppress(Unrehearsed):
        found = given({} if on_other_card is None else on_other_card.answers)
        if not found.answers or (on_other_card and found.steps == on_other_card.steps):
            return found
    return given(_rehearsed(call))


def _priced(call: Call) -> dict[str, Any]:
    """For each card, our prices and the peer's: with TF32 off, and then on if it can matter."""
    print(f"pricing {call.label}", file=sys.stderr)
    found: dict[str, Any] = {card.key: {"ours": [], "peer": []} for card in CARDS}
    tf32_matters = call.peer is not None and call.dtype != torch.float64
    for tf32 in (False, True) if tf32_matters else (False,):
        ours = None
        for card in CARDS:
            with pretending(card), _tf32(tf32):
                ours = _recorded(call, ours)
                records = {"ours": ours.record}
                if call.peer is not None:
                    records["peer"] = replay(call.peer, call.meta_arguments(), {})
            for side, record in records.items():
                # Our own products are kept from TF32.
                found[card.key][side].append(price(record, card, tf32 and side == "peer")._asdict())
    return {"bytes": call.meta_arguments()[0].nbytes, **found}


def _as_json(results: dict[str, Any]) -> str:
    """To four digits, and with a line for each call."""
    short = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.4g}"))
    return (
        json.dumps(short, ensure_ascii=False)
        .replace("}]}}, ", "}]}},\n")
        .replace("[]}}, ", "[]}},\n")
        + "\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.gpu_model", description=__doc__)
    parser.add_argument("--columns", type=int, help="leave out the calls with more than these")
    parser.add_argument("--output", type=Path, help=f"a file like {PREDICTIONS.name}")
    args = parser.parse_args()

    def priced(calls: list[Call]) -> dict[str, Any]:
        chosen = (call for call in calls if call.shape[-1] <= (args.columns or call.shape[-1]))
        return {call.label: _priced(call) for call in chosen}

    text = _as_json(
        {
            "calls": priced(WHOLE_CALLS),
            "kernels": priced(KERNELS),
            "paper": [paper.modelled_lead(share) for share in paper.SHARES],
        }
    )
    if args.output:
        args.output.write_text(text, encoding="utf-8")
    print("Modelled, and not measured. A second figure is with TF32 allowed.")
    print("Speed is over plain torch, so we lose where it is below 1.\n")
    print("\n".join(tables(json.loads(text))))


if __name__ == "__main__":
    main()
