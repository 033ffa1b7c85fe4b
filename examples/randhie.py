"""Fits doctor visits in the RAND Health Insurance Experiment, and checks against statsmodels."""

import numpy as np
import statsmodels.api as sm

import torchsketch as ts

data = sm.datasets.randhie.load_pandas()
table = sm.add_constant(data.exog)

ours = ts.lstsq(table, data.endog, report=print).solution.numpy()
theirs = sm.OLS(data.endog, table).fit().params

print(f"{'':10}{'torchsketch':>18}{'statsmodels':>18}")
for column, a, b in zip(table.columns, ours, theirs, strict=True):
    print(f"{column:10}{a:18.12f}{b:18.12f}")
np.testing.assert_allclose(ours, theirs, rtol=1e-10)
