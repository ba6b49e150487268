"""The criteria, as sums over a series. Sums of several series pool into one score.

With n observed points, residuals r and leverages a, each criterion rests on a loss:

    gcv    sum(w r^2) / (1 - df / n)^2
    cv     sum(w (r / (1 - a))^2)
    reml   sum(w y r), found as a sum of squared prediction errors
    mse    sum(w r^2) + 2 df noise_variance
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._banded.arithmetic import reciprocal, total
from jaxspline._banded.diagnostics import Influence, Response
from jaxspline._series.grid import Grid


class Totals(NamedTuple):
    """In the scaled units of the grid and of its standardised y."""

    count: Array
    df: Array
    slack: Array  # count - df, summed on its own so that it is accurate when tiny
    loss: Array
    log_det: Array  # for reml: minus the log pseudo-determinant of I - A, up to a constant


def totals(
    criterion: str,
    grid: Grid,
    log_unit: Array,
    diagnostics: tuple[Response, Influence],
    noise_variance: Array | None = None,
) -> Totals:
    response, influence = diagnostics
    df = influence.leverage.sum()
    slack = jnp.sum(influence.spare_weight * reciprocal(grid.weights))
    loss = log_det = jnp.zeros_like(df)
    if criterion == "gcv":  # inflate before squaring: near interpolation r^2 underflows
        loss = _squares(response.residual_force * (grid.count * reciprocal(slack)), grid.weights)
    elif criterion == "cv":
        left_out = response.residual_force * reciprocal(influence.spare_weight)
        loss = jnp.sum(grid.weights * left_out**2)
    elif criterion == "reml":
        loss = _squares(response.surprise_force, influence.surprise_weight)
        log_det = _log_determinant(grid, log_unit, influence)
    elif noise_variance is not None:
        loss = _squares(response.residual_force, grid.weights) + 2 * df * noise_variance
    return Totals(grid.count, df, slack, loss, log_det)


def _squares(forces: Array, weights: Array) -> Array:
    return jnp.sum(forces * (forces * reciprocal(weights)))


def _log_determinant(grid: Grid, log_unit: Array, influence: Influence) -> Array:
    """Of the system over that of the penalty, with x in units of its span."""
    inside = jnp.arange(len(grid.x), dtype=jnp.int32) < grid.last
    last = total([safe_log(weights[grid.last]) for weights in influence.left_weights])
    rescaling = grid.order * (grid.order - 1) * (log_unit - grid.log_span)
    return influence.log_growth.sum(where=inside) + last + rescaling


def safe_log(value: Array) -> Array:
    """A logarithm that is finite, with a finite gradient, for a perfect fit too."""
    tiny = jnp.finfo(value.dtype).tiny
    return jnp.log(jnp.where(value < tiny, tiny, value))
