"""The principal components of scikit-learn's handwritten digits, with a plot of their spectrum.

The data is from the UCI repository, by Alpaydin and Kaynak.
"""

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import torchsketch as ts

images = torch.from_numpy(load_digits().data)  # 1797 x 64
fit = ts.pca(images, 40)
shares = fit.variances.cumsum(0) / fit.total_variance
needed = int((shares < 0.9).sum()) + 1

restored = fit.transform(images)[:, :needed] @ fit.components[:needed] + fit.mean
lost = (restored - images).square().sum() / (images - fit.mean).square().sum()
print(f"{needed} of 64 components keep 90% of the variance; rebuilding from them loses {lost:.1%}")

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
axes.semilogy(range(1, 41), fit.variances, marker=".")
axes.axvline(needed, color="grey", linestyle=":", label="90% of the variance")
axes.set(xlabel="component", ylabel="variance", title="Spectrum of the digits")
axes.legend()
figure.savefig("spectrum.png", dpi=120)
print("The plot is in spectrum.png")
