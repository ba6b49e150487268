"""The lam that a stated `period` stands for, and the period of a lam."""

import math
from fractions import Fraction
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from jaxspline._numerics.logs import AnyArray, exp_of, log_of, namespace, odds_against
from jaxspline._series.series import Series

SHORTEST_PERIOD = 2 * (1 - 1e-5)  # spacings, allowing for rounding; a shorter wave is an alias
_NEWTON_STEPS = 10  # enough for float64 at the highest degree


def log_lam_for(series: Series, period: Array, response: Array) -> tuple[Array, Array]:
    """log lam, and whether the observed sites are too sparse to carry that period.

    The spacing is their mean, without the gaps that are longer than the period. lam is NaN if all
    the rows together could not carry it either.
    """
    steps = series.steps
    count = series.count
    if series.sites.cycle is not None:
        steps = jnp.append(steps, series.sites.cycle - steps.sum())
    intervals = count - (1 if series.sites.cycle is None else 0)

    is_gap = steps > period
    span = steps.sum()
    covered = jnp.where(is_gap, 0, steps).sum()
    gaps = is_gap.sum(dtype=steps.dtype)
    spacing = jnp.where(
        covered > 0, covered / jnp.maximum(intervals - gaps, 1), span / jnp.maximum(intervals, 1)
    )
    spread = span > 0  # with all sites at one x lam does not matter
    too_sparse = spread & (period < SHORTEST_PERIOD * spacing)

    # Sparser sites get the lam of the sparsest that would do, in proportion to their density.
    usable = spread & (period > 0)
    period = jnp.where(usable, period, 2)
    spacing = jnp.where(usable, spacing, 1)
    carrier = jnp.where(too_sparse, period / 2, spacing)
    log_lam = log_lam_on_grid(period, response, carrier, series.order) + jnp.log(carrier / spacing)
    mean_weight = jnp.where(count > 0, series.weights.sum() / jnp.maximum(count, 1), 1)
    log_lam += series.log_heaviest + jnp.log(mean_weight)

    is_alias = too_sparse & (period < SHORTEST_PERIOD * _spacing_of_rows(series))
    return jnp.where(is_alias | (spread & ~usable), jnp.nan, log_lam), too_sparse


def _spacing_of_rows(series: Series) -> Array:
    x = series.x
    is_extra = series.sites.is_extra
    rows = series.located if is_extra is None else series.located & ~is_extra
    span = x.max(where=rows, initial=-jnp.inf) - x.min(where=rows, initial=jnp.inf)
    return span / jnp.maximum(rows.sum(dtype=x.dtype) - 1, 1)


def log_lam_on_grid(period: AnyArray, response: AnyArray, spacing: AnyArray, order: int) -> Any:
    """For unit weights on an endless even grid. NaN for a period that it cannot carry."""
    xp = namespace(period, response, spacing)
    log_odds = log_of(odds_against(response))
    damping = log_damping(spacing / period, spacing, order)
    log_lam = xp.where(xp.isinf(log_odds), log_odds, xp.nan_to_num(log_odds, nan=np.nan) - damping)
    return xp.where(period >= SHORTEST_PERIOD * spacing, log_lam, np.nan)


def period_on_grid(lam: AnyArray, response: AnyArray, spacing: AnyArray, order: int) -> AnyArray:
    """The inverse of `log_lam_on_grid`. NaN if even the shortest wave keeps more than `response`.

    In terms of the chord c = 2 sin(pi spacing / period), `log_damping` on a unit grid is
    2m log c - log symbol(c^2). That is convex and rising in log c, so Newton's method converges
    from above.
    """
    xp = namespace(lam, response, spacing)
    with np.errstate(invalid="ignore"):
        log_ratio = log_of(odds_against(response)) - log_of(lam)
    wanted = log_ratio + (2 * order - 1) * log_of(spacing)
    symbol = _symbol_in_squared_chord(order)
    slope = symbol.deriv()

    shortest = 2 * order * math.log(2) - math.log(symbol(4.0))  # the damping at a period of 2
    exists = wanted <= shortest + 1e-5  # allow for the rounding of a lam in float32
    is_inside = (wanted > -np.inf) & (wanted < shortest)
    target = xp.where(is_inside, wanted, 0)

    log_chord = xp.minimum(target / (2 * order), math.log(2))
    for _ in range(_NEWTON_STEPS):
        square = xp.exp(2 * log_chord)
        value = _polynomial_at(symbol, square)
        excess = 2 * order * log_chord - xp.log(value) - target
        rate = 2 * order - 2 * square * _polynomial_at(slope, square) / value
        log_chord = log_chord - excess / rate

    sine = exp_of(log_chord) / 2
    is_inside &= sine < 1
    period = math.pi * spacing / xp.arcsin(xp.where(is_inside, sine, 0.5))
    at_limit = xp.where(wanted == -np.inf, np.inf, 2 * spacing)
    return xp.where(is_inside, period, xp.where(exists, at_limit, np.nan))


def _polynomial_at(polynomial: Polynomial, point: AnyArray) -> AnyArray:
    """In the type of the point, which may be traced."""
    return namespace(point).polyval(polynomial.coef[::-1].astype(point.dtype), point)


@cache
def _symbol_in_squared_chord(order: int) -> Any:
    """The `symbol` of `log_damping` as a polynomial in c^2, by cos(angle) = 1 - c^2 / 2."""
    centre, *sides = _b_spline_at_integers(2 * order - 1)
    in_cosine: Any = Chebyshev([centre, *(2 * value for value in sides)])
    return in_cosine(Polynomial([1, -0.5]))


def log_damping(cycles_per_site: AnyArray, spacing: AnyArray, order: int) -> Any:
    """A wave keeps the share 1 / (1 + lam * damping)."""
    xp = namespace(cycles_per_site)
    angle = 2 * math.pi * cycles_per_site
    centre, *sides = _b_spline_at_integers(2 * order - 1)
    symbol = centre + sum(2 * value * xp.cos(k * angle) for k, value in enumerate(sides, 1))
    log_chord = log_of(abs(2 * xp.sin(angle / 2)))
    return 2 * order * log_chord - (2 * order - 1) * log_of(spacing) - xp.log(symbol)


@cache
def _b_spline_at_integers(degree: int) -> list[float]:
    """The centred B-spline at 0, 1, ..., from its truncated powers."""
    half = (degree + 1) // 2

    def value(k: int) -> Fraction:
        terms = [
            (-1) ** j * math.comb(degree + 1, j) * (half - k - j) ** degree for j in range(half - k)
        ]
        return Fraction(sum(terms), math.factorial(degree))

    return [float(value(k)) for k in range(half)]
