"""Additive models: a trend with seasons, covariates and breaks, for measurements or counts."""

from collections.abc import Sequence as _Sequence
from typing import Any as _Any

from numpy.typing import ArrayLike as _ArrayLike

from jaxspline._gam import building as _building
from jaxspline._gam import reading as _reading
from jaxspline._gam import reports as _reports
from jaxspline._gam import running as _running
from jaxspline._gam.result import AdditiveModel
from jaxspline._gam.terms import Categorical, Linear, NegativeBinomial, Smooth, Step
from jaxspline._inputs import arrays as _arrays
from jaxspline._inputs import readers as _readers

__all__ = ["AdditiveModel", "Categorical", "Linear", "NegativeBinomial", "Smooth", "Step", "fit"]


@_arrays.transfers_allowed
def fit(
    data: _Any,
    y: _ArrayLike | str,
    terms: _Sequence[Smooth | Linear | Step | Categorical],
    *,
    family: str | NegativeBinomial = "gaussian",
    weights: _ArrayLike | str | None = None,
    offset: _ArrayLike | str | None = None,
    axis: int = -1,
    workers: int | None = None,
) -> AdditiveModel:
    """Fit link(mean of y) = intercept + offset + the sum of the terms, to each series.

    It minimises the deviance plus, for each smooth, lam times the integral of f''^2. Each smooth
    sums to zero over the observed rows. A row with a missing value is left out. It works under
    `jit`, `vmap` and `grad`, and the gradient passes through each lam that REML chooses.

    >>> import numpy as np
    >>> t = np.arange(100.0)
    >>> y = np.sin(t / 15) + 2 * (t >= 60) + 0.1 * np.sin(t**2)
    >>> model = fit({"t": t}, y, [Smooth("t"), Step("t", 60, name="break")])
    >>> round(float(model.coefficients["break"]))
    2

    Args:
        data: A dict of arrays, or a DataFrame. Each variable has the shape `(n,)`, which a batch
            shares, or that of y. It may hold numbers or dates, and for a `Categorical`, strings.
        y: An array with its n rows along `axis`, or its name in `data`.
        terms: A list with at least one `Smooth`. The terms beside the first smooth may have 200
            columns in all: one for each coefficient, and one fewer than its knots for a smooth.
        family: `"gaussian"`. With a log link: `"poisson"`, `"quasipoisson"`, `"gamma"` or a
            `NegativeBinomial`. With a logit link: `"binomial"` or `"quasibinomial"`, for which y is
            a proportion and the weights are the trials.
        weights: Factors on each row's deviance: an array, or its name in `data`.
        offset: A known part of the linear predictor, such as the log of an exposure: an array, or
            its name in `data`.
        axis: The axis of y along which the rows lie. All its other axes are the batch.
        workers: The most threads to use for a large batch on the host; by default, every core.

    Raises:
        ValueError: If an argument is bad, or if a lone series cannot be fitted. In a batch, such a
            series is NaN instead, with a `status` and a warning.
    """
    workers = None if workers is None else _readers.read_workers(workers, "workers")
    specification = _reading.read_specification(data, y, terms, family, weights, offset, axis)
    by_row, outcome = _running.fit(specification.formula, specification.inputs, workers)
    _reports.report(outcome.verdict, specification)
    return _building.build_model(specification, by_row, outcome, offset)._with_workers(workers)
