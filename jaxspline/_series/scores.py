"""The criteria, as sums over a series. Sums of several series pool into one score.

With n observed points, residuals r and leverages a, each criterion rests on a loss:

    gcv    sum(w r^2) / (1 - gamma df / n)^2
    cv     sum(w (r / (1 - a))^2), or the same with a block of rows left out
    reml   sum(w y r), found as a sum of squared innovations
    mse    sum(w r^2) + 2 df noise_variance
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._numerics.logs import floored_log
from jaxspline._series.series import Series
from jaxspline._solver.arithmetic import reciprocal, total
from jaxspline._solver.diagnostics import Diagnostics, diagnose, predict_left_out
from jaxspline._solver.factor import Leftover
from jaxspline._solver.sweeps import Sweeps
from jaxspline._solver.system import System


class Totals(NamedTuple):
    """Scalars, in the scaled units of the series."""

    n: Array
    df: Any
    residual_df: Any  # n - df, summed on its own so that it is accurate when tiny
    loss: Array
    log_det: Array  # for reml: minus the log pseudo-determinant of I - A, up to a constant
    interpolates: Any = None  # whether one sweep cannot tell this lam from 0


def diagnose_for(criterion: str, sweeps: Sweeps, series: Series, system: System) -> Diagnostics:
    blocked = criterion == "cv" and series.model.leave_out > 0
    return diagnose(sweeps, system, series.force, likelihood=criterion == "reml", sides=blocked)


def totals(
    criterion: str,
    series: Series,
    system: System,
    found: Diagnostics,
    noise_variance: Array | None = None,
) -> Totals:
    """From two sweeps: accurate at any lam, and differentiable in everything."""
    weights = series.weights
    residual = found.residual
    df = found.leverage.sum()
    residual_df = jnp.sum(residual.weight * reciprocal(weights))

    def squares(forces: Array, weights: Array, inflation: Array | float = 1.0) -> Array:
        # Inflate before squaring, because r^2 underflows near interpolation.
        return Leftover(weights, forces * inflation).cost.sum()

    loss = log_det = jnp.zeros_like(df)
    if criterion == "gcv":
        loss = squares(residual.force, weights, series.count * reciprocal(residual_df))
    elif criterion == "cv" and series.model.leave_out:
        predicted = predict_left_out(
            system, series.knots(), series.sites.remainder, found.sides, series.model.leave_out
        )
        loss = squares(weights * (series.y - predicted), weights)
    elif criterion == "cv":
        loss = squares(residual.error * weights, weights)
    elif criterion == "reml":
        loss = _penalised_loss(series, found)
        log_det = _log_determinant(series, system, found)
    elif criterion == "mse" and noise_variance is not None:
        loss = squares(residual.force, weights) + 2 * df * noise_variance
    elif criterion != "df":  # a stated df needs no loss
        raise NotImplementedError(f"there is no loss for the criterion {criterion!r}")
    return Totals(series.count, df, residual_df, loss, log_det)


def with_gamma(totals: Totals, gamma: Array | None) -> Totals:
    """GCV's totals, with n - gamma df for n - df. The loss is infinite if that is not positive."""
    if gamma is None:
        return totals
    room = totals.residual_df - (gamma - 1) * totals.df
    ratio = totals.residual_df / jnp.where(room > 0, room, 1)
    return totals._replace(loss=jnp.where(room > 0, totals.loss * ratio**2, jnp.inf))


def with_df(totals: Totals, df: Array) -> Totals:
    """GCV's totals, for the same residuals and another df."""
    residual_df = totals.n - df
    ratio = totals.residual_df * reciprocal(residual_df)
    return totals._replace(df=df, residual_df=residual_df, loss=totals.loss * ratio * ratio)


def _penalised_loss(series: Series, found: Diagnostics) -> Array:
    likelihood = found.likelihood
    loss = likelihood.innovation.cost.sum()
    if likelihood.closing_cost is not None:
        loss += likelihood.closing_cost[-1]
    if not series.moves_sites:
        return loss
    # A tie among the first m sites changes which of them have an innovation. Their sum does not
    # jump, but its derivative in x is lost. That of sum(w y r) is not.
    smooth = jnp.sum(series.y * found.residual.force)
    return smooth + lax.stop_gradient(loss - smooth)


def _log_determinant(series: Series, system: System, found: Diagnostics) -> Array:
    """The log determinant of the system, less that of the penalty. x is in units of its span."""
    likelihood = found.likelihood
    order = series.order
    end = len(series.x) - 1 if system.closing_gap is not None else series.anchored_range()[1]
    inside = jnp.arange(len(series.x), dtype=jnp.int32) < end
    log_det = total([jnp.log1p(growth) for growth in likelihood.growths]).sum(where=inside)
    log_det += total([floored_log(weights[end]) for weights in likelihood.posterior_weights])
    if system.closing_gap is None:
        return log_det - order * (order - 1) * (jnp.log(system.per_unit) + series.log_span)
    # The penalty on a cycle has a determinant of its own: that of a cycle with one observation.
    stepper = system.stepper()
    first, last = system.ends()
    left, bends = first.advance(system.gaps.sum() * system.per_unit, stepper.compliance, order)
    alone, _ = left.merge(last.mirror()).observe(series.weights.sum(), 0.0)
    logs = [*(jnp.log1p(bend.growth) for bend in bends), *map(floored_log, alone.weights)]
    return log_det - total(logs)


def log_det_of_polynomials(series: Series) -> Array:
    """The limit of `Totals.log_det` at infinite lam, from the norms of orthogonal polynomials."""
    x = jnp.where(series.observed, series.x - series.start, 0) * jnp.exp(-series.log_span)
    basis: list[tuple[Array, Array]] = []
    for k in range(series.order):
        polynomial = x * basis[-1][0] if k else jnp.ones_like(x)
        for earlier, norm in basis:
            overlap = jnp.sum(series.weights * earlier * polynomial)
            polynomial -= earlier * (overlap * reciprocal(norm))
        basis.append((polynomial, jnp.sum(series.weights * polynomial**2)))
    return total([floored_log(norm) - 2 * math.lgamma(k + 1) for k, (_, norm) in enumerate(basis)])
