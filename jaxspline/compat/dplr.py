"""dplR's `ffcsaps`, `caps`, `ads`, `detrend` and `gini.coef`, and Cook and Peters' parameters.

A spline "of nyrs years" keeps the share `f` of the amplitude of a wave whose period is `nyrs`.
With pandas or xarray input, labelled `nyrs`, `nyrs0` and `f` are matched to the series by label.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

import jaxspline as js
from jaxspline._inputs import arrays, readers
from jaxspline._inputs.alignment import aligned, aligned_to_batch
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline.compat._cook import (
    cook_p_from_nyrs,
    cook_p_from_p,
    cook_response,
    lam_from_nyrs,
    nyrs_from_cook_p,
    nyrs_from_p,
    p_from_cook_p,
    p_from_nyrs,
)
from jaxspline.compat._precision import ensure, floats, in_float64, plain
from jaxspline.compat._years import rows_by_year, warn_if_across_series, warn_if_years_are_a_series

__all__ = [
    "Detrended",
    "ads",
    "caps",
    "cook_p_from_nyrs",
    "cook_p_from_p",
    "cook_response",
    "detrend",
    "ffcsaps",
    "gini_coef",
    "nyrs_from_cook_p",
    "nyrs_from_p",
    "p_from_cook_p",
    "p_from_nyrs",
]


@in_float64
def ffcsaps(
    y: ArrayLike, x: ArrayLike | None = None, nyrs: ArrayLike | None = None, f: ArrayLike = 0.5
) -> AnyArray:
    """The smoothed values of each series along the last axis of y, in the order given.

    `nyrs` defaults to half the length. As in dplR, it counts unit steps whatever x is.

    >>> ffcsaps([1.0, 3.0, 2.0, 5.0, 4.0], nyrs=4).round(3).tolist()
    [1.194, 2.361, 3.0, 4.139, 4.306]
    """
    series = _series(y)
    n = series.shape[-1]
    nyrs = aligned_to_batch(nyrs, y, "nyrs", -1)
    f = aligned_to_batch(f, y, "f", -1)
    sites = np.arange(n) if x is None else floats(aligned(x, y, "x", -1), "x")
    steps = namespace(sites).diff(namespace(sites).sort(sites))
    valid = ensure((steps > 0).all(-1), "the values of x must be distinct, and not NaN")
    years = floats(n / 2 if nyrs is None else nyrs, "nyrs")
    valid = valid & ensure(years > 1, "nyrs must be greater than 1")
    return _smooth_complete(sites, series, lam_from_nyrs(years, f), valid)


@in_float64
def caps(y: ArrayLike, nyrs: ArrayLike = 32, f: ArrayLike = 0.5) -> AnyArray:
    """`ffcsaps` on unit steps. An `nyrs` up to 1 is a share of the length; it is then truncated.

    The derivative in `nyrs` is that of `ffcsaps` at the truncated value.
    """
    series = _series(y)
    n = series.shape[-1]
    nyrs = aligned_to_batch(nyrs, y, "nyrs", -1)
    f = aligned_to_batch(f, y, "f", -1)
    return _smooth_complete(np.arange(n), series, lam_from_nyrs(_whole_years(nyrs, n), f), True)


@in_float64
def ads(y: ArrayLike, nyrs0: ArrayLike = 50, pos_slope: bool = True) -> AnyArray:
    """The age-dependent spline of each series along the last axis of y.

    It is a spline of `nyrs0` years at the first ring, and a year stiffer at each later one.
    Unless `pos_slope`, a final rise is levelled off.

    >>> ads([2.6, 2.9, 2.5, 1.6, 2.7, 2.4, 1.8], nyrs0=10).round(2).tolist()
    [2.71, 2.59, 2.46, 2.34, 2.24, 2.13, 2.02]
    """
    series = _series(y)
    complete = ensure(
        ~namespace(series).isnan(series).any(-1), "y has missing values; detrend accepts them"
    )
    nyrs0 = aligned_to_batch(nyrs0, y, "nyrs0", -1)
    curve = _age_dependent(series, floats(nyrs0, "nyrs0"), pos_slope)
    return namespace(curve).where(complete[..., None], curve, np.nan)


def _age_dependent(series: AnyArray, nyrs0: AnyArray, pos_slope: bool) -> AnyArray:
    """Ages count from the first ring of each series, along the last axis."""
    valid = ensure(nyrs0 > 1, "nyrs0 must be greater than 1")
    xp = namespace(series, nyrs0)
    years = np.arange(series.shape[-1])
    measured = ~xp.isnan(series)
    rings = years.reshape((1,) * (series.ndim - 1) + (-1,))
    first = measured.argmax(-1)[..., None]
    last = len(years) - 1 - measured[..., ::-1].argmax(-1)[..., None]
    nyrs0 = xp.broadcast_to(xp.where(valid, nyrs0, np.nan), series.shape[:-1])[..., None]
    age = xp.maximum(rings[..., :-1] - first, 0).astype(series.dtype)
    roughness = lam_from_nyrs(xp.maximum(nyrs0 + age - 1 / 3, 2), 0.5)
    curve = plain(js.smooth(years, series, lam=1.0, roughness=roughness))
    if pos_slope:
        return curve
    xp = namespace(curve)
    has_not_risen = (xp.diff(curve, prepend=np.inf) <= 0) & (rings <= last)
    hold = xp.maximum(xp.where(has_not_risen, rings, 0).max(-1, keepdims=True), first)
    level = xp.where(measured, xp.take_along_axis(curve, xp.minimum(rings, hold), -1), np.nan)
    return plain(js.smooth(years, level, lam=1.0, roughness=roughness))


class Detrended(NamedTuple):
    """The result of `detrend`. Pandas input gives pandas output, with its labels."""

    rwi: Any
    """Ring-width indices, shaped like the input."""
    curves: Any
    """The growth curves that were removed, shaped like the input."""
    nyrs: Any
    """The stiffness used for each series."""
    used_mean: Any
    """For each series, whether its spline failed to stay positive, so that its mean was used."""


@in_float64
def detrend(
    rwl: Any,
    nyrs: ArrayLike | None = None,
    f: ArrayLike = 0.5,
    difference: bool = False,
    *,
    method: str = "Spline",
    pos_slope: bool = False,
) -> Detrended:
    """Detrend a table of years by series, in one batched fit.

    NaN marks the years without a ring, also inside a series, and stays NaN in the result. Widths of
    0 become 0.001. `nyrs` is as in `caps`, and defaults to 67% of each series' span. The index is
    the width over the curve or, with `difference`, minus it. If the rows are labelled with years, a
    year that has no row counts as one without a ring.

    With `method="AgeDepSpline"` the curve is that of `ads`: `nyrs` is its `nyrs0`, by default 50,
    and `pos_slope` is False by default, as in dplR. `f` belongs to `"Spline"` alone.
    """
    is_by_age = readers.one_of(method, "method", ("Spline", "AgeDepSpline")) == "AgeDepSpline"
    widths = floats(rwl, "rwl")
    if widths.ndim == 0:
        raise ValueError("rwl must be a table of years by series")
    warn_if_across_series(rwl, "rwl", 0)
    warn_if_years_are_a_series(rwl, widths)
    nyrs = aligned_to_batch(nyrs, rwl, "nyrs", 0)
    f = aligned_to_batch(f, rwl, "f", 0)
    rows = rows_by_year(rwl)
    if rows is not None:
        given = widths
        widths = np.full((rows.max() + 1, *widths.shape[1:]), np.nan)
        widths[rows] = given
    xp = namespace(widths)
    measured = ~xp.isnan(widths)
    widths = xp.where(widths == 0, 0.001, widths)
    span = (len(widths) - measured.argmax(0) - measured[::-1].argmax(0)) * measured.any(0)
    span = span.astype(widths.dtype)
    if is_by_age:
        years = floats(50 if nyrs is None else nyrs, "nyrs")
        years = namespace(years).array(namespace(years).broadcast_to(years, span.shape))
        spline = _age_dependent(xp.moveaxis(widths, 0, -1), years, pos_slope)
        spline = namespace(spline).moveaxis(spline, -1, 0)
    else:
        default = xp.maximum(xp.floor(0.67 * span), 1)
        years = (
            default if nyrs is None else _whole_years(nyrs, xp.where(span > 0, span, len(widths)))
        )
        spline = plain(
            js.smooth(np.arange(len(widths)), widths, lam=lam_from_nyrs(years, f), axis=0)
        )

    xp = namespace(spline)
    known = measured & ~xp.isnan(spline)
    widths = xp.where(known, widths, 1)
    spline = xp.where(known, spline, 1)
    used_mean = (spline <= 0).any(0) & (not difference)
    mean = widths.sum(0, where=known) / xp.maximum(known.sum(0), 1).astype(widths.dtype)
    curves = xp.where(used_mean[None], mean[None], spline)
    index = widths - curves if difference else widths / curves
    index, curves = (xp.where(known, table, np.nan) for table in (index, curves))
    if rows is not None:
        index = index[rows]
        curves = curves[rows]
    return _labelled(rwl, Detrended(index, curves, years, used_mean))


@in_float64
def gini_coef(x: ArrayLike) -> AnyArray:
    """`jaxspline.gini` along the last axis, except that fewer than two values give 0.

    >>> round(float(gini_coef([0.2, 0.4, 0.75, 0.95, 1.2, 2.5]) * 120), 12)
    47.0
    """
    values = floats(x, "x")
    xp = namespace(values)
    values = xp.atleast_1d(values)
    if values.shape[-1] == 0:
        return plain(np.zeros(values.shape[:-1]))
    return plain(xp.where((~xp.isnan(values)).sum(-1) < 2, 0, plain(js.gini(values))))


def _whole_years(nyrs: ArrayLike, length: AnyArray | int) -> AnyArray:
    years = floats(nyrs, "nyrs")
    ensure(years > 0, "nyrs must be greater than 0")
    xp = namespace(years, length)
    years, length = xp.broadcast_arrays(years, length)
    exact = xp.where(years <= 1, years * length, years)
    whole = _rounded_down(exact) if arrays.is_traced(exact) else xp.floor(exact)
    ensure(whole >= 1, "nyrs, as a share of the length, comes to less than one year")
    return whole


@jax.custom_jvp
def _rounded_down(years: Array) -> Array:
    """The floor, with a derivative of 1, since its true one of 0 would stall an optimiser."""
    return jnp.floor(years)


_rounded_down.defjvps(lambda tangent, whole, years: tangent)


def _series(y: ArrayLike) -> AnyArray:
    series = floats(y, "y")
    warn_if_across_series(y, "y", -1)
    if series.ndim == 0 or series.shape[-1] < 3:
        raise ValueError(f"there must be at least 3 data points, but y has shape {series.shape}")
    return series


def _smooth_complete(x: AnyArray, y: AnyArray, lam: AnyArray, valid: AnyArray | bool) -> AnyArray:
    complete = ~namespace(y).isnan(y).any(-1)
    ensure(complete, "y has missing values; detrend and jaxspline.smooth accept them")
    fitted = plain(js.smooth(x, y, lam=lam))
    xp = namespace(fitted)
    return xp.where(xp.asarray(valid & complete)[..., None], fitted, np.nan)


def _labelled(rwl: Any, result: Detrended) -> Detrended:
    if not hasattr(rwl, "iloc") or arrays.is_traced(result):
        return result
    import pandas as pd

    if rwl.ndim == 1:
        rwi, curves = (pd.Series(a, rwl.index, name=rwl.name) for a in result[:2])
        return result._replace(rwi=rwi, curves=curves)
    tables = (pd.DataFrame(table, rwl.index, rwl.columns) for table in result[:2])
    return Detrended(*tables, *(pd.Series(values, rwl.columns) for values in result[2:]))
