"""Finds the training examples behind a network's predictions, by sketched per-sample gradients.

As in TRAK (Park et al., 2023), a training example scores by the inner product of its gradient with
that of the prediction, in the metric of all the training gradients. The data is synthetic: twelve
clusters, of which each class has four.
"""

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

import torchsketch as ts

torch.manual_seed(0)
clusters = torch.randint(12, (650,))
X, y = 2 * torch.randn(12, 20)[clusters] + torch.randn(650, 20), clusters % 3
train, test = slice(600), slice(600, None)

network = nn.Sequential(
    nn.Linear(20, 128), nn.Tanh(), nn.Linear(128, 64), nn.Tanh(), nn.Linear(64, 3)
)
optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
for _ in range(40):
    optimiser.zero_grad()
    nn.functional.cross_entropy(network(X[train]), y[train]).backward()
    optimiser.step()
parameters = {name: p.detach() for name, p in network.named_parameters()}


def margin(parameters: dict[str, Tensor], x: Tensor, label: Tensor) -> Tensor:
    logits, own = functional_call(network, parameters, x), torch.arange(3) == label
    return (logits * own).sum() - logits.masked_fill(own, -torch.inf).logsumexp(0)


d = sum(p.numel() for p in parameters.values())
S, gradients = ts.SparseSign(d, 512, nnz=4), vmap(grad(margin), (None, 0, 0))
# Each batch gives a dict of (50, ...) tensors, which is sketched as it is.
batches = zip(X.split(50), y.split(50), strict=True)
features = torch.cat([S(gradients(parameters, *batch), dim=-1) for batch in batches])

ridge = float(features[train].square().sum(1).mean())
scores = ts.lstsq(features[train].T, features[test].T, ridge=ridge).solution  # 600 x 50
same = (clusters[train][scores.argmax(0)] == clusters[test]).float().mean()
print(f"{d} parameters, sketched to 512. The top example is of the same cluster for {same:.0%}")
