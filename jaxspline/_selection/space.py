"""What a search must know before it starts: its range, and what counts as a perfect fit."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._numerics.logs import floored_log
from jaxspline._selection.phases import Range
from jaxspline._series.series import Series

_CLOSE = 1 / 20  # of the typical step; sites nearer than this act as ties next to interpolation


class SearchSpace(NamedTuple):
    """Scalars that describe one series, or a pool. Only the last three depend on y."""

    range: Range
    n: Array
    distinct: Array  # the most that df can be
    least_df: Array
    can_interpolate: Array  # lam = 0 is within this floating-point type's reach
    usable: Array
    rounding: Array  # the loss that rounding y would cause by itself
    log_scale: Array  # takes a loss to the caller's units


class _Summary(NamedTuple):
    """The few numbers about a series from which its search space follows."""

    intervals: Array  # how many steps there are between distinct observed sites
    log_gap: Array  # the mean logarithm of those steps
    wide: Array  # how many of them are not close to ties
    pinned: Array  # how many observed sites have a pinned value
    size: Array  # a weighted sum of squares of y, to which its rounding is proportional


def search_space(series: Series) -> SearchSpace:
    steps, weights, y = lax.stop_gradient((series.steps, series.weights, series.y))
    intervals = jnp.sum(steps > 0, dtype=steps.dtype)
    log_gap = jnp.log(jnp.where(steps > 0, steps, 1)).sum() / jnp.maximum(intervals, 1)
    summary = _Summary(
        intervals=intervals,
        log_gap=log_gap,
        wide=jnp.sum(steps > _CLOSE * jnp.exp(log_gap), dtype=steps.dtype),
        pinned=_pinned_sites(series),
        size=jnp.sum(weights * ((y + series.centre / series.scale) ** 2 + 64 * y**2)),
    )
    return series.compound(partial(_space, series))(summary)


def _space(series: Series, summary: _Summary) -> SearchSpace:
    dtype = series.x.dtype
    order = series.order
    eps = series.eps
    intervals = summary.intervals
    log_total = series.log_heaviest + jnp.log(series.total_weight)
    log_roughness = (series.log_softest + series.log_stiffest) / 2
    typical = series.log_lam_at(summary.log_gap, log_total - jnp.log1p(intervals)) - log_roughness

    # The slowest bend of a free beam has about (m + 1) / 2 half waves, of a ring 2, and of a beam
    # that is held at one end 1 / 2.
    half_waves = 0.5 if series.sites.pins else 2 if series.model.cyclic else (order + 1) / 2
    core_upper = series.log_lam_of_first_bend() - 2 * order * math.log(half_waves) + 1.5
    least = series.log_lam_representable()
    core_lower = jnp.maximum(typical - 2 - (series.log_stiffest - log_roughness), least + 1)
    core_upper = jnp.maximum(core_upper, core_lower + 1)
    # Near interpolation, a score depends only on the ties and near ties. If those are few, their y
    # may agree by chance. So the grid starts where the other sites leave ten times as many residual
    # df as they do. At `typical`, each of the others leaves 0.15.
    close = series.count - 1 - summary.wide
    credible = typical + jnp.minimum(floored_log(10 * close / (0.15 * (intervals + 1))), 1)
    lower = jnp.minimum(series.log_lam_of_last_detail(), core_lower) - 9
    # The fit will use the rows that were merged, and must not swing to pass through each of them.
    lower = jnp.where(series.hides_near_ties, core_lower - 2, lower)
    range_ = Range(
        lower=jnp.maximum(lower, least),
        upper=core_upper + 9,
        core_lower=core_lower,
        core_upper=core_upper,
        start=jnp.clip(typical + 2 * order * math.log(2), core_lower, core_upper),  # df near n / 2
        stride=jnp.asarray(order * math.log(2), dtype),
        noise=8 * eps * series.count,
        credible=jnp.clip(jnp.where(close <= 8, credible, -jnp.inf), core_lower, core_upper - 1),
        doubt=math.log(1.05) * series.count,
    )
    return SearchSpace(
        range=range_,
        n=series.count,
        distinct=intervals + 1 - summary.pinned,
        least_df=jnp.asarray(series.model.least_df, dtype),
        can_interpolate=series.can_interpolate() & jnp.logical_not(series.hides_near_ties),
        usable=series.valid & series.enough,
        rounding=eps**2 * jnp.maximum(summary.size, series.total_weight),
        log_scale=series.log_loss_scale(),
    )


def _pinned_sites(series: Series) -> Array:
    """The observed sites whose value is given. Sorting puts a pin after the data that it ties."""
    if 0 not in series.sites.pins:
        return jnp.zeros_like(series.count)
    pinned = series.sites.pins[0][0]
    previous = series.reductions.latest(
        series.observed | pinned, jnp.where(pinned, jnp.inf, series.x), jnp.inf
    )
    return jnp.sum(pinned & (previous == series.x), dtype=series.x.dtype)
