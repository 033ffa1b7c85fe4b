"""A linear probe on random features of scikit-learn's handwritten digits, with its ridge chosen by
leave-one-out, and a plot of the error against the penalty.

The data is from the UCI repository, by Alpaydin and Kaynak.
"""

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import torchsketch as ts

torch.manual_seed(0)
images, labels = map(torch.from_numpy, load_digits(return_X_y=True))
embeddings = (images.float() / 16 @ torch.randn(64, 800) / 8).relu()
train, test = torch.randperm(len(labels)).tensor_split([1200])

fit = ts.ridge_cv(embeddings[train], torch.nn.functional.one_hot(labels[train]))
accuracy = (fit.predict(embeddings[test]).argmax(1) == labels[test]).float().mean()
print(f"The best ridge is {fit.ridge:.2g}, with which {accuracy:.1%} of new digits are right")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
axes.loglog(fit.ridges, fit.errors.mean(1), marker=".")
axes.axvline(float(fit.ridge), color="grey", linestyle=":", label="chosen")
axes.set(xlabel="ridge", ylabel="leave-one-out squared error", title="A probe of the digits")
axes.legend()
figure.savefig("linear_probe.png", dpi=120)
print("The plot is in linear_probe.png")
