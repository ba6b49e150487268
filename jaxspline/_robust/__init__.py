"""Losses other than squared error.

`losses` defines them, `estimator` the fixed point that a fit with one is, `scale` and `smoothness`
two parts of that, and `reweighting` the way there. `suspects` finds the outliers that could hide.
"""
