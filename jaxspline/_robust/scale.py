"""The scales against which errors are judged. Each function takes one step towards its own."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._numerics.logs import floored_log
from jaxspline._series.series import Series

_CUTOFF = 1.547645  # makes the M-scale 1 for a unit normal
_CLIP = 1.35  # local scales; an error counts for no more than this in the local scale,
_FAR, _FAR_SHARE = 5.0, 0.4  # and from about this many on, with only this share of a say
_CLIPPED_VARIANCE = 0.71256  # the mean of min(z^2, _CLIP^2) for a unit normal
_WINDOW = 1.5  # in sites for each df, which is about 0.7 of the smoother's period,
_FEWEST_IN_WINDOW = 5  # but at least this many points
_OWN_ERROR, _ROUNDING_ERROR = 0.05, 0.5  # as shares of the typical miss in `least_scale`


def m_scale(series: Series, errors: Array, log_scale: Array) -> Array:
    """Where the mean bisquare loss is half its most. Up to half the errors cannot spoil it."""

    def terms(error: Array, observed: Array) -> list[Array]:
        t = jnp.where(observed, jnp.clip(error / limit, -1, 1) ** 2, 0)
        return [1 - (1 - t) ** 3, 6 * t * (1 - t) ** 2]

    limit, count = _CUTOFF * jnp.exp(log_scale), jnp.maximum(series.count, 1)
    loss, fall = series.plan.reductions.add_up(terms, errors, series.observed)
    return log_scale + jnp.clip((loss - count / 2) / jnp.maximum(fall, 0.35 * count), -1, 1)


def scale_below(series: Series, errors: Array, log_scale: Array) -> Array:
    """The root mean square of the negative errors. They are counted softly, so that it settles."""

    def terms(error: Array, observed: Array) -> list[Array]:
        u = error * jnp.exp(-log_scale)
        return [jnp.minimum(u, 0) ** 2, jnp.where(observed, jax.nn.sigmoid(-4 * u), 0)]

    squares, count = series.plan.reductions.add_up(terms, errors, series.observed)
    return log_scale + floored_log(squares / jnp.maximum(count, 0.5) + 1e-4) / 2


def local_variance(series: Series, errors: Array, local: Array, df: Array) -> Array:
    """A running mean of the clipped squared errors. They, and `local`, are in units of the scale.

    A few outliers hardly move it. Where most points miss the curve it grows until it holds them:
    in a loud stretch of noise, and at a peak or a step that the curve cannot follow.
    """
    size = jnp.minimum(abs(errors) / local, 10 * _FAR)
    say = jnp.where(series.observed, _FAR_SHARE + (1 - _FAR_SHARE) / (1 + (size / _FAR) ** 4), 0)
    squares = say * (jnp.minimum(size, _CLIP) * local) ** 2
    sites = 1 + jnp.sum(series.steps > 0, dtype=df.dtype)
    window = jnp.maximum(_WINDOW / df, _FEWEST_IN_WINDOW / jnp.maximum(series.count, 1)) * sites
    total, weight = _window_sums(series, (squares, say), jnp.exp(-2 / window), sites)
    return total / (_CLIPPED_VARIANCE * jnp.maximum(weight, _FAR_SHARE))


def _window_sums(series: Series, values: Any, decay: Array, sites: Array) -> list[Array]:
    """Each term decays with every distinct site that lies between. So ties have no order."""
    decays = jnp.where(series.steps > 0, decay, 1)

    def rightward(sums: Any, site: Any) -> Any:
        sums = [site[0] * old + new for old, new in zip(sums, site[1], strict=True)]
        return sums, sums

    def leftward(sums: Any, site: Any) -> Any:
        return [site[0] * (old + new) for old, new in zip(sums, site[1], strict=True)], sums

    def sweep(step: Any, reverse: bool) -> list[Array]:
        scan, zeros = series.plan.sweeps.scan, [jnp.zeros_like(decay)] * len(values)
        ends, sums = scan(step, zeros, (decays, values), reverse=reverse)
        if series.plan.model.cyclic:  # what leaves at one end comes in at the other, for ever
            start = [end * decay / (1 - decay**sites) for end in ends]
            _, sums = scan(step, start, (decays, values), reverse=reverse)
        return sums

    return [a + b for a, b in zip(sweep(rightward, False), sweep(leftward, True), strict=True)]


def least_scale(series: Series, y: Array, root_weights: Array) -> Array:
    """The log of a floor, from how far each y is from the line through its neighbours.

    Without noise, errors far below that are the spline's own. Data that are often flat and often
    not are rounded, or are counts, and their floor is the error of rounding. Two levels, of which
    one is rare, are a constant with spikes.
    """
    reductions, steps = series.plan.reductions, series.steps
    change = y - reductions.latest(series.observed, y, 0)
    earlier_step, earlier_change = reductions.latest(steps > 0, (steps, change), (0, 0))

    def terms(y: Array, root_weight: Array, *steps: Array) -> list[Array]:
        step, change, earlier_step, earlier_change = steps
        has_line = (step > 0) & (earlier_step > 0)
        share = earlier_step / jnp.where(has_line, step + earlier_step, 1)
        miss = abs(share * change - (1 - share) * earlier_change)
        misses = has_line & (miss > 4 * series.eps * (abs(y) + abs(change)))
        flags = has_line, misses, has_line & (change == 0) & (earlier_change == 0)
        logs = (jnp.log(jnp.where(misses, size, 1)) for size in (miss, root_weight))
        return [*(flag.astype(y.dtype) for flag in flags), *logs]

    arrays = y, root_weights, steps, change, earlier_step, earlier_change
    lines, misses, flats, *logs = reductions.add_up(terms, *arrays)
    log_miss, log_root_weight = (total / jnp.maximum(misses, 1) for total in logs)
    lowest = y.min(where=series.observed, initial=jnp.inf)
    has_levels = y.max(where=series.observed, initial=-jnp.inf) - lowest > 2.5 * jnp.exp(log_miss)
    is_rounded = (flats > 0.1 * lines) & (misses > jnp.where(has_levels, 0.2, 0.5) * lines)
    floor = log_miss + log_root_weight + math.log(_OWN_ERROR)
    floor = jnp.where(is_rounded, floor + math.log(_ROUNDING_ERROR / _OWN_ERROR), floor)
    return jnp.where(misses > 0, floor, math.log(jnp.finfo(y.dtype).tiny) / 2)
