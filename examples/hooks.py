"""Fits linear maps between the layers of a network from hooks, in one pass that is interrupted.

Each map predicts the last block's output from an earlier one's, as a tuned lens does. The
sequences are padded, and a mask keeps the padding out.
"""

import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

import torchsketch as ts

torch.manual_seed(0)
WIDTH, TOKENS = 32, 24
blocks = [nn.TransformerEncoderLayer(WIDTH, 4, dropout=0, batch_first=True) for _ in range(4)]
network = nn.Sequential(nn.Embedding(500, WIDTH), *blocks).eval()
batches = [
    (torch.randint(500, (16, TOKENS)), torch.arange(TOKENS) < torch.randint(4, TOKENS, (16, 1)))
    for _ in range(20)
]

outputs: dict[nn.Module, Tensor] = {}
for block in blocks:
    block.register_forward_hook(lambda module, _, output: outputs.update({module: output}))


def new_maps() -> list[ts.Accumulator]:
    return [ts.Accumulator(WIDTH, WIDTH) for _ in blocks[:-1]]


def accumulate(maps: list[ts.Accumulator], some_batches: list[tuple[Tensor, Tensor]]) -> None:
    for tokens, mask in some_batches:
        with torch.no_grad():
            last = network(tokens)
        for acc, block in zip(maps, blocks, strict=False):
            acc.update(outputs[block], last, weights=mask)


with tempfile.TemporaryDirectory() as folder:
    checkpoint = Path(folder) / "maps.pt"
    maps = new_maps()
    accumulate(maps, batches[:12])
    torch.save(nn.ModuleList(maps).state_dict(), checkpoint)

    resumed = new_maps()
    nn.ModuleList(resumed).load_state_dict(torch.load(checkpoint))
    accumulate(resumed, batches[12:])

fits = [acc.solve(intercept=True) for acc in resumed]
count = float(resumed[0].count)
for index, fit in enumerate(fits):
    error = fit.residuals.mean() / count
    print(f"block {index} to the last: rank {fit.rank}, mean squared error {error:.3f}")
print(f"from {count:.0f} tokens")
