"""Losses other than squared error.

`losses` defines them, and each picks one of the `scales`, whose formulas are in `spread`. A fit of
a `sample` is the fixed point of `estimator`, and `reweighting` is the way there. `smoothness`
chooses lam on that way, and `suspects` finds the outliers that could hide.
"""
