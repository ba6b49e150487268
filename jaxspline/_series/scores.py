"""The criteria, as sums over a series. Sums of several series pool into one score.

With n observed points, residuals r and leverages a, each criterion rests on a loss:

    gcv    sum(w r^2) / (1 - df / n)^2
    cv     sum(w (r / (1 - a))^2)
    reml   sum(w y r), found as a sum of squared prediction errors
    mse    sum(w r^2) + 2 df noise_variance
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._banded.arithmetic import reciprocal, total
from jaxspline._banded.diagnostics import Influence, Response
from jaxspline._batching.reductions import add_up
from jaxspline._series.grid import Grid


class Totals(NamedTuple):
    """In the scaled units of the grid and of its standardised y."""

    n: Array
    df: Array
    slack: Array  # n - df, summed on its own so that it is accurate when tiny
    loss: Array
    log_det: Array  # for reml: minus the log pseudo-determinant of I - A, up to a constant


def totals(
    criterion: str,
    grid: Grid,
    unit: Array,
    diagnostics: tuple[Response, Influence],
    noise_variance: Array | None = None,
) -> Totals:
    response, influence = diagnostics
    weights, forces, spare = grid.weights, response.residual_force, influence.spare_weight
    df, slack = add_up(
        grid.plan,
        lambda a, spare, w: [a, spare * reciprocal(w)],
        influence.leverage,
        spare,
        weights,
    )

    def squares(forces: Array, weights: Array, inflation: Array | float = 1.0) -> Array:
        def terms(force: Array, weight: Array) -> list[Array]:
            force = force * inflation  # before squaring: near interpolation r^2 underflows
            return [force * (force * reciprocal(weight))]

        return add_up(grid.plan, terms, forces, weights)[0]

    loss = log_det = jnp.zeros_like(df)
    if criterion == "gcv":
        loss = squares(forces, weights, grid.count * reciprocal(slack))
    elif criterion == "cv":
        loss = squares(forces * reciprocal(spare) * weights, weights)
    elif criterion == "reml":
        loss = squares(response.surprise_force, influence.surprise_weight)
        log_det = _log_determinant(grid, unit, influence)
    elif noise_variance is not None:
        loss = squares(forces, weights) + 2 * df * noise_variance
    return Totals(grid.count, df, slack, loss, log_det)


def _log_determinant(grid: Grid, unit: Array, influence: Influence) -> Array:
    """Of the system over that of the penalty, with x in units of its span."""
    _, end = grid.observed_range()
    inside = jnp.arange(len(grid.x), dtype=jnp.int32) < end
    last = total([safe_log(weights[end]) for weights in influence.left_weights])
    rescaling = grid.order * (grid.order - 1) * (jnp.log(unit) - grid.log_span)
    return influence.log_growth.sum(where=inside) + last + rescaling


def log_det_of_polynomials(grid: Grid) -> Array:
    """The limit of `Totals.log_det` at infinite lam, from the norms of orthogonal polynomials."""
    first, _ = grid.observed_range()
    x = jnp.where(grid.observed, grid.x - grid.x[first], 0) * jnp.exp(-grid.log_span)
    basis: list[tuple[Array, Array]] = []
    for k in range(grid.order):
        polynomial = x * basis[-1][0] if k else jnp.ones_like(x)
        for earlier, norm in basis:
            polynomial -= earlier * (
                jnp.sum(grid.weights * earlier * polynomial) * reciprocal(norm)
            )
        basis.append((polynomial, jnp.sum(grid.weights * polynomial**2)))
    return total([safe_log(norm) - 2 * math.lgamma(k + 1) for k, (_, norm) in enumerate(basis)])


def safe_log(value: Array) -> Array:
    """A logarithm that is finite, with a finite gradient, for a perfect fit too."""
    tiny = jnp.finfo(value.dtype).tiny
    return jnp.log(jnp.where(value < tiny, tiny, value))
