"""Bayesian standard errors of a fitted model at new points, by the expected information.

Given the border's coefficients, the first smooth has the variance that the sweeps give. They move
it by -S Z beta. So a row with the columns z at x has the variance of f(x) plus d' G^-1 d, where
d = z - (S Z)(x).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxspline._additive.columns import SmoothColumns
from jaxspline._additive.dense import product
from jaxspline._additive.formula import Formula, Inputs
from jaxspline._additive.rows import SortedRows
from jaxspline._additive.working import Border, solve_each
from jaxspline._backend.plan import Plan
from jaxspline._curves.pieces import per_unit
from jaxspline._numerics.logs import safe_sqrt
from jaxspline._numerics.tangents import moving_only_if
from jaxspline._series.critical import critical_value
from jaxspline._series.series import Series
from jaxspline._solver.system import System


class Question(NamedTuple):
    """What is asked of a fitted model. The arrays are laid out as those of `Inputs` are."""

    log_lams: Any  # (smooths,), for working weights whose heaviest is 1
    noise: Any  # the standard deviation of a row of that weight
    is_sound: Any  # the fit is valid, and has converged
    # For the first smooth and then each term of the border: (points,), or None to leave it out.
    points: tuple[Any, ...]


def standard_errors(
    formula: Formula, is_whole: bool, nu: int, plan: Plan, inputs: Inputs, question: Question
) -> Array:
    """Of the whole linear predictor; or else of the one smooth that has points, less its mean.

    `inputs` hold the working weights. The design ends with the first smooth's points, if any.
    """
    inputs, question = moving_only_if(question.is_sound, (inputs, question))
    rows = SortedRows.of(plan, formula, inputs)
    series = rows.series
    log_lams = jnp.where(jnp.isnan(question.log_lams), 0, question.log_lams)
    # Nearer to interpolation, the subtraction in `_first_variance` would leave no digits.
    least = series.log_lam_of_last_detail() + math.log(series.eps) / 2
    system = series.system(jnp.maximum(log_lams[0], least))
    border = Border.of(rows, series, system, log_lams)

    first, *others = question.points
    is_known = jnp.all(jnp.stack([jnp.isfinite(t) for t in question.points if t is not None]), 0)
    count = len(is_known)
    variance = jnp.zeros(count, series.x.dtype)
    columns = jnp.zeros((len(rows.border), count), series.x.dtype)
    if first is not None:
        variance, columns = _first_smooth(rows, system, nu, count, is_centred=not is_whole)
    for term, span, points in zip(rows.terms, rows.spans, others, strict=True):
        if points is None:
            continue
        points = jnp.where(is_known, points, 0)
        own = term.at(points, nu) if isinstance(term, SmoothColumns) else term.at(points)
        if not (is_whole or nu):
            own -= rows.means(rows.border[span])[:, None]
        columns = columns.at[span].add(own)
    variance += jnp.sum(columns * product(border.covariance, columns), axis=0)

    is_usable = ~jnp.isnan(question.noise)
    errors = jnp.where(is_usable, question.noise, 0) * safe_sqrt(jnp.maximum(variance, 0))
    if first is not None:
        errors = per_unit(errors, 1 / system.per_unit, nu)
    return jnp.where(is_known & is_usable, errors, jnp.nan)


def _first_smooth(
    rows: SortedRows, system: System, nu: int, count: int, is_centred: bool
) -> tuple[Array, Array]:
    """At the new points: its variance given the coefficients, and how each of those moves it."""
    series = rows.series
    forces = series.weights[None] * rows.border
    variance = _first_variance(rows.plan, series, system, nu)
    if is_centred and not nu:
        # Under a force of 1 / n on every row, the spline is the covariance of f with its mean.
        shares = series.observed.astype(forces.dtype) / jnp.maximum(series.count, 1)
        found = solve_each(rows.plan, system, jnp.concatenate([shares[None], forces]), nu)
        means = rows.means(found)
        variance += means[0] - 2 * found[0]
        smoothed = found[1:] - means[1:, None]
    else:
        smoothed = solve_each(rows.plan, system, forces, nu)
    places = series.sites.at_new_points(jnp.arange(len(series.x), dtype=jnp.int32), count)
    return variance[places], -smoothed[:, places]


def _first_variance(plan: Plan, series: Series, system: System, nu: int) -> Array:
    """The variance of a spline whose knots are the observed sites, as in mgcv.

    The sweeps give Wahba's, in which the curve may also bend between its knots and beyond them.
    That part is the variance of an interpolating spline, and is proportional to 1 / lam.
    """

    def variance(system: System) -> Array:
        return plan.sweeps.meet(system, system.weights, lambda at: at.posterior()[0].variance(nu))

    interpolating = series.system(jnp.full_like(system.log_lam, -jnp.inf))
    log_units = jnp.log(system.per_unit) - jnp.log(interpolating.per_unit)
    log_ratio = interpolating.log_lam - system.log_lam + (3 - 2 * nu) * log_units
    return variance(system) - variance(interpolating) * jnp.exp(log_ratio)


def critical(has_dispersion: bool, coverage: Array, residual_df: Array) -> Array:
    """How many errors wide half a band is: by Student's t, unless the dispersion is known."""
    is_valid = (coverage > 0) & (coverage < 1)
    coverage = jnp.where(is_valid, coverage, 0.5)
    if has_dispersion:
        factor = critical_value(coverage, jnp.where(residual_df > 1, residual_df, 1))
    else:
        factor = -ndtri((1 - coverage) / 2)
    return jnp.where(is_valid, factor, jnp.nan)
