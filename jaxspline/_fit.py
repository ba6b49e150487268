"""The front door: `fit`, `smooth` and `gcv`."""

from collections.abc import Sequence

from jax import Array
from numpy.typing import ArrayLike

from jaxspline import _calls
from jaxspline._inputs import options
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.pins import Pin
from jaxspline._inputs.problem import read_problem
from jaxspline._inputs.units import Length
from jaxspline._model import Criterion, Extrapolation, Method, Optimiser, Shape
from jaxspline._robust.losses import Loss, LossName
from jaxspline._spline import Spline


def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = options.WEIGHTS.default,
    degree: int = options.DEGREE.default,
    axis: int = options.AXIS.default,
    lam: ArrayLike | None = options.LAM.default,
    p: ArrayLike | None = options.P.default,
    df: ArrayLike | None = options.DF.default,
    period: Length | None = options.PERIOD.default,
    response: ArrayLike = options.RESPONSE.default,
    criterion: Criterion | None = options.CRITERION.default,
    noise_variance: ArrayLike | None = options.NOISE_VARIANCE.default,
    search: str | Optimiser = options.SEARCH.default,
    init: ArrayLike | None = options.INIT.default,
    pooled: bool = options.POOLED.default,
    roughness: ArrayLike | None = options.ROUGHNESS.default,
    method: Method = options.METHOD.default,
    loss: Loss | LossName | None = options.LOSS.default,
    cycle: Length | None = options.CYCLE.default,
    pins: Sequence[Pin] = options.PINS.default,
    leave_out: int = options.LEAVE_OUT.default,
    workers: int | None = options.WORKERS.default,
    gamma: ArrayLike = options.GAMMA.default,
    shape: Shape | Sequence[Shape] | None = options.SHAPE.default,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = options.BOUNDS.default,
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
            amplitude. At least twice the mean spacing. With times it may be a duration, or a
            string such as `"10D"`.
        response: See `period`.
        criterion: Generalised cross-validation, leave-one-out cross-validation, restricted
            likelihood, or predicted mean squared error. The default is `"gcv"`; or `"reml"`, under
            a `Huber` or a `Bisquare` that estimates its scale.
        noise_variance: For `"mse"`: the variance of a point of weight 1.
        search: `"global"`, `"golden"`, `"brent"`, `"gradient"` or an optax optimiser.
        init: The lam at which a local search starts.
        pooled: Choose one lam for the whole batch.
        roughness: Positive factors on lam, for the n - 1 intervals between sorted sites.
        method: `"sequential"` or `"parallel"` sweeps, or `"fused"` GPU kernels. `"auto"` picks one
            of the first two, by platform and shape.
        loss: In place of squared error: a `Huber`, `Bisquare`, `Expectile` or `Baseline`, or the
            name of one that needs no numbers.
        cycle: x is taken modulo this length or duration, and the curve joins up with all its
            derivatives. Only constants then go unpenalised.
        pins: Values and slopes that the curve takes exactly: see `Pin`.
        leave_out: With `criterion="cv"`, each point is predicted without this many rows on each
            side of it too. It is the remedy for correlated noise.
        workers: The most threads that a plain call on a CPU may use; by default, one for each core.
        gamma: GCV counts each degree of freedom this many times. Above 1 it smooths more; 1.2 keeps
            it from interpolating short series.
        shape: `"increasing"`, `"decreasing"`, `"convex"` or `"concave"`, or one of each pair. It
            holds everywhere between the first and last observed sites, and not strictly. lam, df
            and the errors are those of the fit without it. Cubics only.
        bounds: `(lower, upper)` on f, in the same way. Each is None, one value, or one for each
            series. Unlike a shape, they work on a cycle, and bands stay within them.

    Returns:
        The curves, with their statistics and a status for each series.
    """
    given = {
        options.WEIGHTS: weights,
        options.DEGREE: degree,
        options.AXIS: axis,
        options.LAM: lam,
        options.P: p,
        options.DF: df,
        options.PERIOD: period,
        options.RESPONSE: response,
        options.CRITERION: criterion,
        options.NOISE_VARIANCE: noise_variance,
        options.SEARCH: search,
        options.INIT: init,
        options.POOLED: pooled,
        options.ROUGHNESS: roughness,
        options.METHOD: method,
        options.LOSS: loss,
        options.CYCLE: cycle,
        options.PINS: pins,
        options.LEAVE_OUT: leave_out,
        options.WORKERS: workers,
        options.GAMMA: gamma,
        options.SHAPE: shape,
        options.BOUNDS: bounds,
    }
    return _calls.fit(read_problem(Arguments(x, y, given)))


def smooth(
    x: ArrayLike,
    y: ArrayLike,
    *,
    nu: int = options.NU.default,
    at: ArrayLike | None = options.AT.default,
    extrapolate: Extrapolation = options.EXTRAPOLATE.default,
    max_gap: Length | None = options.MAX_GAP.default,
    fill_value: ArrayLike = options.FILL_VALUE.default,
    weights: ArrayLike | None = options.WEIGHTS.default,
    degree: int = options.DEGREE.default,
    axis: int = options.AXIS.default,
    lam: ArrayLike | None = options.LAM.default,
    p: ArrayLike | None = options.P.default,
    df: ArrayLike | None = options.DF.default,
    period: Length | None = options.PERIOD.default,
    response: ArrayLike = options.RESPONSE.default,
    criterion: Criterion | None = options.CRITERION.default,
    noise_variance: ArrayLike | None = options.NOISE_VARIANCE.default,
    search: str | Optimiser = options.SEARCH.default,
    init: ArrayLike | None = options.INIT.default,
    pooled: bool = options.POOLED.default,
    roughness: ArrayLike | None = options.ROUGHNESS.default,
    method: Method = options.METHOD.default,
    loss: Loss | LossName | None = options.LOSS.default,
    cycle: Length | None = options.CYCLE.default,
    pins: Sequence[Pin] = options.PINS.default,
    leave_out: int = options.LEAVE_OUT.default,
    workers: int | None = options.WORKERS.default,
    gamma: ArrayLike = options.GAMMA.default,
    shape: Shape | Sequence[Shape] | None = options.SHAPE.default,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = options.BOUNDS.default,
) -> Array:
    """The spline of `fit`, or its derivative `nu`, at x or at other points, as an array.

    It takes all the options of `fit`. For `nu` below m it is faster, in its gradients too, and
    needs less memory, so it is the call for large batches and for models.

    `at` gives the points, as `Spline.__call__` takes them, and changes neither the fit nor lam.
    Without it the result is shaped like `y`. `extrapolate` and `max_gap` are as in that method.
    `fill_value` stands where the result would be NaN: for a series that fails, in a long gap, and
    outside the data. No gradient reaches the data from there.

    >>> smooth([0, 1, 2, 3], [1.0, 3.0, float("nan"), 7.0], p=0.9).round(3).tolist()
    [1.0, 3.0, 5.0, 7.0]
    """
    given = {
        options.NU: nu,
        options.AT: at,
        options.EXTRAPOLATE: extrapolate,
        options.MAX_GAP: max_gap,
        options.FILL_VALUE: fill_value,
        options.WEIGHTS: weights,
        options.DEGREE: degree,
        options.AXIS: axis,
        options.LAM: lam,
        options.P: p,
        options.DF: df,
        options.PERIOD: period,
        options.RESPONSE: response,
        options.CRITERION: criterion,
        options.NOISE_VARIANCE: noise_variance,
        options.SEARCH: search,
        options.INIT: init,
        options.POOLED: pooled,
        options.ROUGHNESS: roughness,
        options.METHOD: method,
        options.LOSS: loss,
        options.CYCLE: cycle,
        options.PINS: pins,
        options.LEAVE_OUT: leave_out,
        options.WORKERS: workers,
        options.GAMMA: gamma,
        options.SHAPE: shape,
        options.BOUNDS: bounds,
    }
    return _calls.smooth(read_problem(Arguments(x, y, given)))


def gcv(
    x: ArrayLike,
    y: ArrayLike,
    *,
    lam: ArrayLike | None = options.LAM.default,
    p: ArrayLike | None = options.P.default,
    weights: ArrayLike | None = options.WEIGHTS.default,
    degree: int = options.DEGREE.default,
    axis: int = options.AXIS.default,
    roughness: ArrayLike | None = options.ROUGHNESS.default,
    method: Method = options.METHOD.default,
    workers: int | None = options.WORKERS.default,
    gamma: ArrayLike = options.GAMMA.default,
) -> Array:
    """The score n sum(w r^2) / (n - gamma df)^2 of each series, at `lam` or `p`, or at its minimum.

    It is differentiable in every array it takes. At lam = 0 it has its limiting value.

    >>> round(float(gcv([0, 1, 2, 3], [0.0, 1.0, 0.0, 1.0], p=0.0)), 4)
    0.8
    """
    given = {
        options.LAM: lam,
        options.P: p,
        options.WEIGHTS: weights,
        options.DEGREE: degree,
        options.AXIS: axis,
        options.ROUGHNESS: roughness,
        options.METHOD: method,
        options.WORKERS: workers,
        options.GAMMA: gamma,
    }
    return _calls.gcv(read_problem(Arguments(x, y, given)))
