"""csaps along one axis: its rules for p, and its piecewise coefficients."""

import math
from typing import Any, NamedTuple

import numpy as np

import jaxspline as js
from jaxspline._inputs import options
from jaxspline._inputs.arrays import AnyArray, is_infinite, is_traced, namespace, refuse
from jaxspline.compat._precision import floats, plain


class Smoothed(NamedTuple):
    breaks: AnyArray
    coefficients: AnyArray  # (power, highest first; piece; the other axes of y)
    p: AnyArray


def smooth_axis(
    x: Any, y: AnyArray, weights: Any, smooth: Any, normalized: bool, axis: int
) -> Smoothed:
    x = floats(x, "xdata")
    if x.ndim != 1 or len(x) != y.shape[axis] or len(x) < 2:
        raise ValueError(
            f"xdata must be a vector of at least 2 sites, one for each entry along axis {axis} of "
            f"ydata, but they have shapes {x.shape} and {y.shape}"
        )
    weights = np.ones(len(x)) if weights is None else floats(weights, "weights")
    if weights.shape != x.shape:
        raise ValueError(f"weights has shape {weights.shape} but xdata has shape {x.shape}")
    refuse(x, is_infinite, "xdata must not be infinite")
    refuse(weights, lambda w: ~(w >= 0) | is_infinite(w), "weights must be finite and not negative")
    stated = floats(np.nan if smooth is None else smooth, "smooth")
    if stated.ndim:
        raise ValueError(f"smooth must be one number for an axis, not of shape {stated.shape}")
    refuse(stated, lambda p: (p < 0) | (p > 1), "smooth must lie in [0, 1]")
    breaks = namespace(x).sort(x) if is_traced(x) else np.unique(x[~np.isnan(x)])

    xp = namespace(x, weights, stated)
    is_line, automatic = len(breaks) == 2, xp.isnan(stated)
    p = xp.where(automatic, 0.5, stated)
    lam = options.odds_against(p)
    if is_line:
        lam, p = xp.zeros_like(lam), xp.ones_like(p)
    elif normalized or is_traced(automatic) or automatic:
        balanced, scale = _natural_scales(xp.asarray(x), xp.asarray(weights))
        lam = lam * scale if normalized else xp.where(automatic, balanced, lam)
        p = xp.where(automatic | normalized, 1 / (1 + lam), p)
    spline = js.fit(x, namespace(y).moveaxis(y, axis, 0), weights=weights, lam=lam, axis=0)
    powers = reversed(range(2 if is_line else 4))
    rows = [plain(spline(breaks[:-1], k)) / math.factorial(k) for k in powers]
    return Smoothed(breaks, namespace(*rows).stack(rows), plain(p))


def _natural_scales(x: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The lam of the trace rule, and that of `normalizedsmooth` at 0.5.

    Both see the distinct sites of positive weight, with the weights of ties summed. Masks stand in
    for dropping the others, since x may be traced.
    """
    xp, n = namespace(x), len(x)
    keys = xp.where((weights > 0) & ~xp.isnan(x), x, np.inf)
    order = xp.argsort(keys)
    keys, weights = keys[order], weights[order]
    first, after = (xp.searchsorted(keys, keys, side=side) for side in ("left", "right"))
    running, used = xp.pad(xp.cumsum(weights), (1, 0)), keys < np.inf
    pooled = xp.where(
        used, xp.where(after - first == 1, weights, running[after] - running[first]), 1
    )
    sites, previous, following = xp.where(used, keys, 0), first - 1, xp.minimum(after, n - 1)

    distinct = used & (first == xp.arange(n))
    has_next = distinct & (after < n) & used[following]
    interior = has_next & (first > 0)
    left = xp.where(interior, sites - sites[previous], 1)
    right = xp.where(has_next, sites[following] - sites, 1)
    stiffness = (1 / left + 1 / right) ** 2 / pooled
    stiffness += 1 / (left**2 * pooled[previous]) + 1 / (right**2 * pooled[following])

    def total(values: AnyArray, where: AnyArray) -> AnyArray:
        return xp.where(where.any(), values.sum(where=where), 1)

    span, count = total(right, has_next), total(xp.ones_like(right), distinct)
    evenness = 1 + span**2 / total(right**2, has_next)
    evenness *= total(pooled, distinct) ** 2 / total(pooled**2, distinct)
    balanced = total(left + right, interior) / 3 / total(stiffness, interior)
    return balanced, 80 * span**3 / (count**2 * xp.sqrt(evenness))


def evaluate_axis(
    breaks: AnyArray, coefficients: AnyArray, t: AnyArray, nu: int, extrapolate: Any
) -> AnyArray:
    """Replace the axes (power, piece) in front of `coefficients` by the axis of the vector t."""
    xp, nu = namespace(breaks, coefficients, t), options.whole_number(nu, "nu")
    breaks, coefficients = xp.asarray(breaks), xp.asarray(coefficients)
    if isinstance(extrapolate, str):
        options.one_of(extrapolate, "extrapolate", ("periodic",), " or a bool")
        t = breaks[0] + (t - breaks[0]) % (breaks[-1] - breaks[0])
    last = xp.searchsorted(breaks, breaks[-1]) - 1
    piece = xp.clip(xp.searchsorted(breaks, t, side="right") - 1, 0, last)
    step = (t - breaks[piece]).reshape(-1, *[1] * (coefficients.ndim - 2))
    value = 0 * step * coefficients[0][piece]
    for power, row in zip(range(len(coefficients) - 1, nu - 1, -1), coefficients, strict=False):
        value = value * step + math.perm(power, nu) * row[piece]
    if extrapolate is None or extrapolate:
        return value
    return xp.where(((t >= breaks[0]) & (t <= breaks[-1])).reshape(step.shape), value, np.nan)
