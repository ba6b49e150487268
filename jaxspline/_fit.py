"""The front door: `fit`, `smooth` and `gcv`."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from jax import Array
from numpy.typing import ArrayLike

from jaxspline._inputs import arrays, options
from jaxspline._inputs.buckets import call_padded
from jaxspline._inputs.data import Data, read_data
from jaxspline._inputs.options import Request
from jaxspline._inputs.reports import report
from jaxspline._pipeline import run_kernel
from jaxspline._series import kernels
from jaxspline._settings import Solver
from jaxspline._spline import Spline, build_spline

Criterion = Literal["gcv", "cv", "reml", "mse"]
Method = Literal["auto", "sequential", "parallel"]


def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    degree: int = 3,
    axis: int = -1,
    lam: ArrayLike | None = None,
    p: ArrayLike | None = None,
    df: ArrayLike | None = None,
    period: ArrayLike | None = None,
    response: ArrayLike = 0.5,
    criterion: Criterion = "gcv",
    noise_variance: ArrayLike | None = None,
    search: Any = "global",
    init: ArrayLike | None = None,
    pooled: bool = False,
    roughness: ArrayLike | None = None,
    method: Method = "auto",
) -> Spline:
    """Fit the f that minimises sum(w (y - f(x))^2) + lam * integral((D^m f)^2), for each series.

    State at most one of `lam`, `p`, `df` and `period`: one value, or one for each series. With none
    of them, `criterion` chooses lam. NaN in x or y, a masked entry or a zero weight marks a
    missing point.

    >>> import numpy as np
    >>> x = np.linspace(0, 1, 100)
    >>> spline = fit(x, np.sin(2 * np.pi * x) + 0.3 * np.sin(np.arange(100) ** 2))
    >>> round(float(spline.df)), round(float(spline(0.25)), 1)
    (7, 0.9)

    Args:
        x: Sites, of shape `(n,)` or shaped like `y`, in any order and with any ties. Dates and
            durations are measured in seconds.
        y: Series along `axis`. Its other axes are the batch.
        weights: Inverse variances, of shape `(n,)` or shaped like `y`.
        degree: Odd; the degree is 2m - 1.
        axis: The axis of `y` that runs along `x`.
        lam: The weight of the penalty, in the units of x. 0 interpolates, and infinity gives the
            least-squares polynomial of degree m - 1.
        p: MATLAB's parameter, from 0 to 1: `lam = (1 - p) / p`.
        df: The trace of the hat matrix, from m to the number of distinct observed sites.
        period: The period, in units of x, of the wave that keeps the share `response` of its
            amplitude. At least twice the mean spacing.
        response: See `period`.
        criterion: Generalised cross-validation, leave-one-out cross-validation, restricted
            likelihood, or predicted mean squared error.
        noise_variance: For `"mse"`: the variance of a point of weight 1.
        search: `"global"`, `"golden"`, `"brent"`, `"gradient"` or an optax optimiser.
        init: The lam at which a local search starts.
        pooled: Choose one lam for the whole batch.
        roughness: Positive factors on lam, for the n - 1 intervals between sorted sites.
        method: `"sequential"` or `"parallel"` sweeps. `"auto"` picks by platform and shape.

    Returns:
        The curves, with their statistics and a status for each series.
    """
    data = read_data(x, y, weights, roughness, axis)
    solver = options.read_solver(degree, method, per_weight=period is not None)
    asked = Request(lam, p, df, period, response, criterion, noise_variance, search, init, pooled)
    outcome, status = _run(kernels.full_fit, solver, data, asked)
    return build_spline(solver, data, outcome, status)


def smooth(
    x: ArrayLike,
    y: ArrayLike,
    *,
    nu: int = 0,
    weights: ArrayLike | None = None,
    degree: int = 3,
    axis: int = -1,
    lam: ArrayLike | None = None,
    p: ArrayLike | None = None,
    df: ArrayLike | None = None,
    period: ArrayLike | None = None,
    response: ArrayLike = 0.5,
    criterion: Criterion = "gcv",
    noise_variance: ArrayLike | None = None,
    search: Any = "global",
    init: ArrayLike | None = None,
    pooled: bool = False,
    roughness: ArrayLike | None = None,
    method: Method = "auto",
) -> Array:
    """The spline of `fit`, or its derivative `nu`, at x alone: an array shaped like `y`.

    It takes all the options of `fit`. For `nu = 0` it is faster, in its gradients too, and needs
    less memory, so it is the call for large batches and for models.

    >>> smooth([0, 1, 2, 3], [1.0, 3.0, float("nan"), 7.0], p=0.9).round(3).tolist()
    [1.0, 3.0, 5.0, 7.0]
    """
    nu, data = options.whole_number(nu, "nu"), read_data(x, y, weights, roughness, axis)
    solver = options.read_solver(degree, method, per_weight=period is not None)
    kernel = kernels.fitted_values if nu == 0 else kernels.DerivativeAtSites(nu)
    asked = Request(lam, p, df, period, response, criterion, noise_variance, search, init, pooled)
    values, _ = _run(kernel, solver, data, asked)
    return arrays.to_device(arrays.move_axis(values, -1, data.axis))


def gcv(
    x: ArrayLike,
    y: ArrayLike,
    *,
    lam: ArrayLike | None = None,
    p: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    degree: int = 3,
    axis: int = -1,
    roughness: ArrayLike | None = None,
    method: Method = "auto",
) -> Array:
    """The score n sum(w r^2) / (n - df)^2 of each series, at `lam` or `p`, or else at its minimum.

    It is differentiable in every array it takes. At lam = 0 it has its limiting value.

    >>> round(float(gcv([0, 1, 2, 3], [0.0, 1.0, 0.0, 1.0], p=0.0)), 4)
    0.8
    """
    data, solver = read_data(x, y, weights, roughness, axis), options.read_solver(degree, method)
    return arrays.to_device(_run(kernels.gcv_score, solver, data, Request(lam, p))[0])


def _run(kernel: Callable[..., Any], solver: Solver, data: Data, asked: Request) -> tuple[Any, Any]:
    smoothness, choice = options.read_smoothness(data, solver.order, asked)
    compiled = partial(run_kernel, kernel, solver, choice)
    result, status = call_padded(compiled, data.design, data.y, smoothness)
    report(status, data, smoothness, solver.order, returned=kernel is kernels.full_fit)
    return result, status
