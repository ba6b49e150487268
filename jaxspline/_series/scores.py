"""The criteria, as sums over a series. Sums of several series pool into one score.

With n observed points, residuals r and leverages a, each criterion rests on a loss:

    gcv    sum(w r^2) / (1 - gamma df / n)^2
    cv     sum(w (r / (1 - a))^2), or the same with a block of rows left out
    reml   sum(w y r), found as a sum of squared innovations
    mse    sum(w r^2) + 2 df noise_variance
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.lanes import lanes_last
from jaxspline._backend.reductions import LEAST, SUM, Terms
from jaxspline._numerics.logs import floored_log
from jaxspline._series.series import Series
from jaxspline._solver.arithmetic import reciprocal, total
from jaxspline._solver.diagnostics import Diagnostics, diagnose, predict_left_out
from jaxspline._solver.factor import Leftover
from jaxspline._solver.kalman import Filter, Observation
from jaxspline._solver.system import Site, System


class Totals(NamedTuple):
    """In the scaled units of the series."""

    n: Array
    df: Any
    residual_df: Any  # n - df, summed on its own so that it is accurate when tiny
    loss: Array
    log_det: Array  # for reml: minus the log pseudo-determinant of I - A, up to a constant
    interpolates: Any = None  # as far as one sweep can tell


def diagnose_for(criterion: str, series: Series, system: System) -> Diagnostics:
    blocked = criterion == "cv" and series.plan.model.leave_out > 0
    return diagnose(
        series.plan.sweeps, system, series.force, likelihood=criterion == "reml", sides=blocked
    )


def totals(
    criterion: str, series: Series, system: System, found: Diagnostics, noise_variance: Any = None
) -> Totals:
    """From two sweeps: accurate at any lam, and differentiable in everything."""
    weights, residual, add_up = series.weights, found.residual, series.plan.reductions.add_up
    df, residual_df = add_up(
        lambda a, spare, w: [a, spare * reciprocal(w)], found.leverage, residual.weight, weights
    )

    def squares(forces: Array, weights: Array, inflation: Array | float = 1.0) -> Array:
        # Inflated before squaring: near interpolation r^2 underflows.
        return add_up(lambda g, v: [Leftover(v, g * inflation).cost], forces, weights)[0]

    loss = log_det = jnp.zeros_like(df)
    if criterion == "gcv":
        loss = squares(residual.force, weights, series.count * reciprocal(residual_df))
    elif criterion == "cv" and series.plan.model.leave_out:
        predicted = predict_left_out(
            system, series.knots(), series.sites.remainder, found.sides, series.plan.model.leave_out
        )
        loss = squares(weights * (series.y - predicted), weights)
    elif criterion == "cv":
        loss = squares(residual.error * weights, weights)
    elif criterion == "reml":
        loss, log_det = _penalised_loss(series, found), _log_determinant(series, system, found)
    elif noise_variance is not None:
        loss = squares(residual.force, weights) + 2 * df * noise_variance
    return Totals(series.count, df, residual_df, loss, log_det)


def with_gamma(totals: Totals, gamma: Array | None) -> Totals:
    """GCV's, with n - gamma df in place of n - df. The loss is infinite if that is not positive."""
    if gamma is None:
        return totals
    room = totals.residual_df - (gamma - 1) * totals.df
    ratio = totals.residual_df / jnp.where(room > 0, room, 1)
    return totals._replace(loss=jnp.where(room > 0, totals.loss * ratio**2, jnp.inf))


def with_df(totals: Totals, df: Array) -> Totals:
    """GCV's, for the same residuals and another df."""
    residual_df = totals.n - df
    ratio = totals.residual_df * reciprocal(residual_df)
    return totals._replace(df=df, residual_df=residual_df, loss=totals.loss * ratio * ratio)


def totals_by_filter(criterion: str, series: Series) -> Callable[[Array], Totals]:
    """As a function of log lam, for the search of a cubic by gcv, reml or df. Nothing is stored."""
    n = series.count
    y = jnp.zeros(series.y.shape, n.dtype) if criterion == "df" else series.y
    observations = lanes_last(Observation(series.weights, y, series.gaps, series.softness))
    per_span = jnp.exp(-series.log_span)

    def totals(log_lam: Array) -> Totals:
        compliance = series.plan.loops.compound(series.compliance_of_span)(log_lam)
        kalman = Filter(series.plan.sweeps.scan, observations, per_span, compliance)
        if criterion == "reml":
            return Totals(n, None, None, *kalman.likelihood())
        zero = jnp.zeros_like(n)
        if criterion == "df":
            df = kalman.df()
            return Totals(n, df, n - df, zero, zero)
        squares, residual_df = kalman.residuals()
        inflation = n * reciprocal(residual_df)
        return Totals(n, n - residual_df, residual_df, squares * inflation * inflation, zero)

    return totals


def totals_in_one_sweep(criterion: str, series: Series) -> Callable[[Array], Totals]:
    """As a function of log lam, for a search by gcv or reml. Nothing is stored.

    Each innovation has a weight v and a force g. With all the weights scaled by s,

        sum(w r^2) = d/dlog(s) sum(g^2 / v)        n - df = sum(dlog(v) / dlog(s))
    """
    accumulate, n = series.plan.sweeps.accumulate, series.count
    weights, force, ties, scatter = _with_first_site_pooled(series)

    def likelihood(site: Site, innovation: Leftover) -> list[Array]:
        ratio = site.weight * reciprocal(innovation.weight)
        return [innovation.cost, jnp.log(jnp.where(ratio > 0, ratio, 1))]

    def reml(log_lam: Array) -> Totals:
        system = replace(series.system(log_lam), weights=weights)
        loss, log_det = accumulate(system, force, likelihood)
        return Totals(n, None, None, loss + scatter, log_det)

    def terms(_: Site, innovation: Leftover) -> list[Array]:
        weight = innovation.weight
        return [innovation.cost, weight * lax.stop_gradient(reciprocal(weight))]

    def gcv(log_lam: Array) -> Totals:
        system = series.system(log_lam)
        (penalised, _), (squares, residual_df) = jax.jvp(
            lambda w, force: accumulate(replace(system, weights=w), force, terms),
            (weights, force),
            (weights, force),
        )
        penalised, squares = penalised + scatter, jnp.maximum(squares, 0) + scatter
        # Next to interpolation both derivatives drown in rounding, so take them at their worst.
        residual_df = jnp.maximum(residual_df + ties - series.eps * n, series.eps)
        loss = (squares + 4 * series.eps * penalised) * (n / residual_df) ** 2
        # A strong signal makes the squares small too, but leaves the residuals many df.
        free_share = jnp.maximum(residual_df / n, 10 * math.sqrt(series.eps))
        interpolates = free_share * squares < 100 * series.eps * penalised
        return Totals(n, n - residual_df, residual_df, loss, jnp.zeros_like(n), interpolates)

    return reml if criterion == "reml" else gcv


def _with_first_site_pooled(series: Series) -> tuple[Array, Array, Array, Array]:
    """The weights, the forces, and the df and the squares that pooling takes out.

    Rounding can take a tie there for a second site, whose slope the next innovation would rest on.
    """
    summarise, reach = series.plan.reductions.summarise, series.eps * jnp.exp(series.log_span)
    is_first = series.observed & (series.x - series.start <= reach)
    positions = jnp.arange(len(is_first), dtype=jnp.int32)

    def terms(position: Array, weight: Array, y: Array) -> Terms:
        return {
            "position": (LEAST, jnp.where(weight > 0, position, len(positions)).astype(y.dtype)),
            "count": (SUM, (weight > 0).astype(y.dtype)),
            "weight": (SUM, weight),
            "force": (SUM, weight * y),
        }

    weights = jnp.where(is_first, series.weights, 0)
    sums = summarise(terms, positions, weights, series.y)
    mean, is_kept = (
        sums["force"] * reciprocal(sums["weight"]),
        positions == sums["position"].astype(jnp.int32),
    )
    scatter = summarise(lambda w, y: {"sum": (SUM, w * (y - mean) ** 2)}, weights, series.y)["sum"]
    weights = jnp.where(is_kept, sums["weight"], series.weights - weights)
    return weights, weights * jnp.where(is_kept, mean, series.y), sums["count"] - 1, scatter


def _penalised_loss(series: Series, found: Diagnostics) -> Array:
    add_up, likelihood = series.plan.reductions.add_up, found.likelihood
    (loss,) = add_up(lambda innovation: [innovation.cost], likelihood.innovation)
    if likelihood.closing_cost is not None:
        loss += likelihood.closing_cost[-1]
    if not series.plan.task.moves_sites:
        return loss
    # A tie among the first m sites changes which of them have an innovation. Their sum does not
    # jump, but its derivative in x is lost. That of sum(w y r) is not.
    smooth = jnp.sum(series.y * found.residual.force)
    return smooth + lax.stop_gradient(loss - smooth)


def _log_determinant(series: Series, system: System, found: Diagnostics) -> Array:
    """Of the system over that of the penalty, with x in units of its span."""
    likelihood, order = found.likelihood, series.order
    end = len(series.x) - 1 if system.closing_gap is not None else series.anchored_range()[1]
    inside = jnp.arange(len(series.x), dtype=jnp.int32) < end
    log_det = total([jnp.log1p(growth) for growth in likelihood.growths]).sum(where=inside)
    log_det += total([floored_log(weights[end]) for weights in likelihood.posterior_weights])
    if system.closing_gap is None:
        return log_det - order * (order - 1) * (jnp.log(system.per_unit) + series.log_span)
    # The penalty on a cycle has a determinant of its own: that of a cycle with one observation.
    stepper, (first, last) = system.stepper(), system.ends()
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
