"""Woltring's GCVSPL and SPLDER, written from their mathematics."""

import math
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

import jaxspline as js
from jaxspline import _calls
from jaxspline._inputs import options, readers
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.arrays import AnyArray, is_traced, namespace
from jaxspline._inputs.problem import read_problem
from jaxspline._model import Golden
from jaxspline._numerics.logs import exp_of
from jaxspline.compat import _natural_basis
from jaxspline.compat._precision import ensure, floats, in_float64, plain

__all__ = ["gcvspl", "splder", "val_from_cutoff"]


class _Statistics(np.ndarray):
    """WK(1..6). It remembers the (M, N) of its call, which a warm start has to match."""

    problem: tuple[int, int] | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)  # format 1 named this class


@in_float64
def gcvspl(
    x: ArrayLike,
    y: ArrayLike,
    *,
    wx: ArrayLike | None = None,
    wy: ArrayLike | None = None,
    m: int = 2,
    md: int = 2,
    val: ArrayLike = 0.0,
    wk: ArrayLike | None = None,
) -> tuple[AnyArray, AnyArray, Any]:
    """Fit natural splines of degree 2m - 1 to K data sets, with one smoothing parameter p = lam.

    >>> x = np.linspace(0, 1, 11)
    >>> c, wk, ier = gcvspl(x, x**2, m=3, md=1, val=1e-3)
    >>> round(float(splder(2, 3, 0.5, x, c)), 6), ier
    (2.0, 0)

    Args:
        x: N strictly increasing sites.
        y: Shape `(N,)` or `(N, K)`.
        wx: Positive weights of the sites.
        wy: Positive weights of the data sets. They enter the statistics, and so the choice of p.
        m: Half the order: 1 linear, 2 cubic, 3 quintic, 4 heptic.
        md: 1: p is `val`. 2: by GCV. 3: `val` is the known error variance. 4: `val` is the residual
            degrees of freedom. A negative mode starts its search from the p in `wk`.
        val: See `md`.
        wk: The statistics of an earlier call with the same m and N.

    Returns:
        `c`, shaped like y, in Woltring's basis; `wk`, which holds the GCV score, the mean squared
            residual, the residual degrees of freedom, p, the estimated true mean squared error and
            the error variance; and `ier`. That is 0 for success, 1 if m < 1 or N < 2m, 2 if x does
            not increase, a weight is not positive or a value is not finite, and 3 for a wrong `md`,
            `val` or `wk`. With an error, `c` and `wk` are NaN.
    """
    sites = floats(x, "x")
    data = floats(y, "y")
    value = floats(val, "val")
    if sites.ndim != 1 or data.ndim not in (1, 2) or len(data) != len(sites) or value.ndim:
        raise ValueError(
            f"x must have shape (N,), y shape (N,) or (N, K), and val be a scalar, but they have "
            f"shapes {sites.shape}, {data.shape} and {value.shape}"
        )
    n = len(sites)
    columns = data[:, None] if data.ndim == 1 else data
    site_weights = _weights(wx, "wx", n)
    set_weights = _weights(wy, "wy", columns.shape[1])
    earlier = None if wk is None or md >= 0 else floats(wk, "wk")[3]
    xp = namespace(sites, data, value, site_weights, set_weights, earlier)

    wrong_mode = abs(md) not in (1, 2, 3, 4) or (md < 0 and wk is None)
    wrong_mode |= md < 0 and getattr(wk, "problem", None) not in (None, (m, n))
    in_range = (abs(md) == 2) | (value >= 0) & ((abs(md) != 4) | (value <= n - m))
    in_range &= True if earlier is None else earlier >= 0
    positive = [
        xp.all((a > 0) & xp.isfinite(a)) for a in (site_weights, set_weights, xp.diff(sites))
    ]
    sound = xp.stack([*positive, xp.isfinite(columns).all()]).all()
    wrong_size = m < 1 or n < 2 * m
    ier = xp.where(wrong_mode | ~in_range, 3, 1 if wrong_size else xp.where(sound, 0, 2))
    if wrong_mode or wrong_size or (not is_traced(ier) and ier):
        return xp.full(data.shape, np.nan), xp.full(6, np.nan), ier if is_traced(ier) else int(ier)

    p = value
    if abs(md) > 1:
        start = (
            1 / _natural_basis.scale_constant(sites, site_weights, m)
            if earlier is None
            else earlier
        )
        given = {
            options.WEIGHTS: site_weights,
            options.DEGREE: 2 * m - 1,
            options.AXIS: 0,
            options.SEARCH: Golden(stride=math.log(2)),
            options.INIT: start,
            options.POOLED: True,
        }
        if abs(md) == 3:
            given |= {options.CRITERION: "mse", options.NOISE_VARIANCE: value}
        elif abs(md) == 4:
            given[options.DF] = n - value
        problem = read_problem(Arguments(sites, columns * xp.sqrt(set_weights)[None], given))
        p = exp_of(plain(_calls.first_stage(problem).run().log_lam)[0])
        p = namespace(p, start).where(start == 0, 0, p)
    spline = js.fit(sites, columns, weights=site_weights, lam=p, degree=2 * m - 1, axis=0)
    c = _natural_basis.coefficients(
        sites, [plain(row) for row in spline._curve._derivatives(sites)]
    )
    statistics = _statistics(spline, n, set_weights, value if abs(md) == 3 else None)
    if is_traced(c, ier):
        c, statistics = (namespace(c, ier).where(ier == 0, a, np.nan) for a in (c, statistics))
        return c.reshape(data.shape), statistics, ier
    remembering = np.asarray(statistics).view(_Statistics)
    remembering.problem = (m, n)
    return c.reshape(data.shape), remembering, 0


@in_float64
def splder(ider: int, m: int, t: ArrayLike, x: ArrayLike, c: ArrayLike) -> AnyArray:
    """Derivative `ider` at `t` of the natural spline with Woltring's coefficients `c`.

    The result has the shape of t, followed by K if c has shape `(N, K)`.
    """
    ider = readers.whole_number(ider, "ider")
    m = readers.whole_number(m, "m")
    points = floats(t, "t")
    sites = floats(x, "x")
    coefficients = floats(c, "c")
    if sites.ndim != 1 or coefficients.shape[:1] != sites.shape or not 0 < 2 * m <= len(sites):
        raise ValueError(
            f"x must have shape (N,) and c shape (N,) or (N, K), with N >= 2m >= 2, but they have "
            f"shapes {sites.shape} and {coefficients.shape}, and m is {m}"
        )
    increasing = ensure((namespace(sites).diff(sites) > 0).all(), "x must be strictly increasing")
    columns = coefficients.reshape(len(sites), -1)
    values = _natural_basis.evaluate(sites, columns, points.reshape(-1), ider, m)
    values = namespace(values).where(increasing, values, np.nan)
    return plain(values.reshape(points.shape + coefficients.shape[1:]))


@in_float64
def val_from_cutoff(cutoff: ArrayLike, sampling_rate: ArrayLike, m: int) -> AnyArray:
    """The `val` for `md=1` that passes 1 / sqrt(2) of the amplitude at `cutoff`, at unit weights.

    Both frequencies are in cycles for each unit of x: Hz if x is in seconds. The rule in the manual
    of the MATLAB edition assumes x in milliseconds, and is `val_from_cutoff(cutoff / 1000,
    sampling_rate / 1000, m)`. With x in seconds, that is too large by 1000^(2m - 1).

    >>> f"{val_from_cutoff(6.0, 100.0, 2):.3e}"
    '2.051e-05'
    """
    frequency = floats(cutoff, "cutoff")
    rate = floats(sampling_rate, "sampling_rate")
    valid = (frequency > 0) & (frequency <= rate / 2)
    ensure(valid, "cutoff must lie above 0 and at most at half the sampling rate")
    val = (
        rate * (math.sqrt(2) - 1) / (2 * math.pi * frequency) ** (2 * readers.whole_number(m, "m"))
    )
    return plain(namespace(val).where(valid, val, np.nan))


def _weights(given: ArrayLike | None, name: str, length: int) -> AnyArray:
    weights = np.ones(length) if given is None else floats(given, name)
    if weights.shape != (length,) and (weights.shape, length) != ((), 1):
        raise ValueError(f"{name} must have shape ({length},), but has shape {weights.shape}")
    return weights.reshape(length)


def _statistics(
    spline: js.Spline, n: int, set_weights: AnyArray, known: AnyArray | None
) -> AnyArray:
    gcv, variance = ((plain(a) * set_weights).mean() for a in (spline.gcv, spline.noise_variance))
    residual_df = n - plain(spline.df)[0]
    residual = variance * residual_df / n
    true_error = (
        variance - residual if known is None else residual - known * (2 * residual_df / n - 1)
    )
    return namespace(gcv).stack(
        [gcv, residual, residual_df, plain(spline.lam)[0], true_error, variance]
    )
