"""The M-scale of a series' errors, which up to half of them cannot spoil. It travels as its log."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxspline._selection.searches import find_root
from jaxspline._selection.stages import Range
from jaxspline._series.series import Series

_CUTOFF = 1.547645  # makes the scale 1 for a unit normal
_OWN_ERROR = 0.05  # of the noise that the differences suggest; a few wild values hardly move that


def find(series: Series, errors: Array, guess: Array, least: Array) -> Array:
    most = jnp.full_like(guess, math.log(jnp.finfo(guess.dtype).max) - 2)
    start, stride, unused = jnp.maximum(guess, least), jnp.full_like(guess, 0.5), [0 * most] * 3
    range_ = Range(least, most, least, most, start, stride, *unused)
    return find_root(partial(excess, series, errors), range_, series.plan.loops).log_lam


def excess(series: Series, errors: Array, log_scale: Array) -> Array:
    """Rises through 0 at the M-scale: where the mean bisquare loss is half its most."""
    limit = _CUTOFF * jnp.exp(log_scale)
    return series.mean(lambda e: (1 - (jnp.clip(e, -limit, limit) / limit) ** 2) ** 3, errors) - 0.5


def floor(series: Series, y: Array, root_weights: Array) -> Array:
    """Errors far below the typical m-th difference of y are the spline's own, not noise.

    Where most differences vanish, the others are outliers, and the scale may fall much further.
    """
    order, reductions, change = series.order, series.plan.reductions, y
    for _ in range(order):
        change = change - reductions.latest(series.observed, change, 0)

    def terms(change: Array, counts: Array) -> list[Array]:
        counts &= abs(change) > 0
        return [counts.astype(change.dtype), jnp.log(abs(jnp.where(counts, change, 1)))]

    follows = series.observed & (jnp.cumsum(series.observed, dtype=jnp.int32) > order)
    count, logs = reductions.add_up(terms, root_weights * change, follows)
    share = _OWN_ERROR / math.sqrt(math.comb(2 * order, order))
    log_share = jnp.where(2 * count > series.count, math.log(share), math.log(series.eps) / 2)
    return logs / jnp.maximum(count, 1) + log_share
