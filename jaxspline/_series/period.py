"""The lam that a stated `period` stands for."""

import math
from fractions import Fraction
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspline._numerics.logs import AnyArray, log_of, namespace, odds_against
from jaxspline._series.series import Series

SHORTEST_PERIOD = 2 * (1 - 1e-5)  # spacings, allowing for rounding; a shorter wave is an alias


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
