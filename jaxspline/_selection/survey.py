"""What a search must know before it starts: its range, and what counts as a perfect fit."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._selection.stages import Range
from jaxspline._series.grid import Grid
from jaxspline._series.observations import Observations
from jaxspline._series.scores import safe_log


class Survey(NamedTuple):
    """Of one series, or of a pool of them. It depends on y only through the last three fields."""

    range: Range
    n: Array
    distinct: Array  # the most that df can be
    least_df: Array
    can_interpolate: Array  # lam = 0 is within this floating-point type's reach
    usable: Array
    rounding: Array  # the loss that rounding y would cause by itself
    log_scale: Array  # takes a loss to the caller's units


def survey(grid: Grid, y: Observations) -> Survey:
    dtype, order = grid.x.dtype, grid.order
    reached = lax.cummax(jnp.where(grid.observed, grid.x, -jnp.inf))
    steps = jnp.where(reached[:-1] > -jnp.inf, jnp.diff(jnp.nan_to_num(reached, neginf=0)), 0)
    intervals = jnp.sum(steps > 0, dtype=jnp.int32).astype(dtype)
    log_gap = safe_log(steps).sum(where=steps > 0) / jnp.maximum(intervals, 1)
    log_total = grid.log_heaviest + jnp.log(grid.total_weight)
    log_roughness = (grid.log_softest + grid.log_stiffest) / 2
    typical = grid.log_lam_at(log_gap, log_total - jnp.log1p(intervals)) - log_roughness

    # The slowest bend of a free beam has about (m + 1) / 2 half waves.
    slowest = 2 * order * math.log((order + 1) / 2)
    core_upper = grid.log_lam_at(grid.log_span, log_total) - grid.log_softest - slowest + 1.5
    least = grid.log_lam_representable()
    core_lower = jnp.maximum(typical - 2 - (grid.log_stiffest - log_roughness), least + 1)
    core_upper = jnp.maximum(core_upper, core_lower + 1)
    # Near interpolation a score rests on the ties and near ties. If they are few, their y may agree
    # by chance. It is credible once the rest (15% each at `typical`) leave ten times their slack.
    close = grid.count - 1 - jnp.sum(steps > jnp.exp(log_gap) / 20, dtype=jnp.int32).astype(dtype)
    credible = typical + jnp.minimum(safe_log(10 * close / (0.15 * (intervals + 1))), 1)
    eps = float(jnp.finfo(dtype).eps)
    range_ = Range(
        lower=jnp.maximum(jnp.minimum(grid.log_lam_of_last_detail(), core_lower) - 9, least),
        upper=core_upper + 9,
        core_lower=core_lower,
        core_upper=core_upper,
        start=jnp.clip(typical + 2 * order * math.log(2), core_lower, core_upper),  # df near n / 2
        stride=jnp.asarray(order * math.log(2), dtype),
        noise=8 * eps * grid.count,
        credible=jnp.clip(jnp.where(close <= 8, credible, -jnp.inf), core_lower, core_upper - 1),
        doubt=math.log(1.05) * grid.count,
    )
    sizes = (y.standard + y.centre / y.scale) ** 2 + 64 * y.standard**2
    return Survey(
        range=range_,
        n=grid.count,
        distinct=intervals + 1,
        least_df=jnp.asarray(order, dtype),
        can_interpolate=grid.can_interpolate(),
        usable=y.valid & grid.enough,
        rounding=eps**2 * jnp.maximum(jnp.sum(grid.weights * sizes), grid.total_weight),
        log_scale=grid.log_loss_scale(y),
    )
