"""Formulas for the spread of the errors. Those given a log scale take one step from it."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._numerics.logs import floored_log
from jaxspline._robust.sample import Sample
from jaxspline._series.series import Series

_CUTOFF = 1.547645  # makes the M-scale 1 for a unit normal
_CLIP = 1.35  # local scales; a larger error counts as this in the running variance
_FAR = 5.0  # local scales; errors beyond this get less weight in the running variance
_FAR_SHARE = 0.4  # the weight that they get
_CLIPPED_VARIANCE = 0.71256  # the mean of min(z^2, _CLIP^2) for a unit normal
_WINDOW = 1.5  # of the running variance, in sites for each df: about 0.7 of the smoother's period
_FEWEST_IN_WINDOW = 5  # points
# Floors on the scale, as shares of the typical miss in `least_scale`.
_OWN_ERROR = 0.05
_ROUNDING_ERROR = 0.5
_OWN_ERROR_AT_ENDS = 0.5
_END_STEPS = 2.5  # that last floor holds for this many mean steps from an end

_DEEPEST = 4.0  # M-scales; a negative error counts for no more in a baseline's scale
_BIAS_REACH = 4.0  # in widths of the smoother's kernel, of which a period has 2 pi
_MOST_BIAS_INSIDE = 0.002  # as a share of the range of a baseline
_NOISE_PER_MISS = 1.54  # the geometric mean of the misses is 0.65 for unit noise on an even grid


def m_scale(errors: Array, counted: Array, count: Array, log_scale: Array) -> Array:
    """One Newton step to the log scale at which the mean bisquare loss is half its maximum.

    Up to half the errors may be outliers. Only those that are `counted` enter; `count` is how many.
    """
    t = jnp.where(counted, jnp.clip(errors / (_CUTOFF * jnp.exp(log_scale)), -1, 1) ** 2, 0)
    loss = jnp.sum(1 - (1 - t) ** 3)
    fall = jnp.sum(6 * t * (1 - t) ** 2)  # of the loss, as the log scale rises
    count = jnp.maximum(count, 1)
    return log_scale + jnp.clip((loss - count / 2) / jnp.maximum(fall, 0.35 * count), -1, 1)


def scale_below(series: Series, errors: Array, log_scale: Array) -> Array:
    """The root mean square of the negative errors. They are counted softly, so that it settles.

    Each is clipped at a multiple of their M-scale, so that dead pixels hardly raise it.
    """
    u = errors * jnp.exp(-log_scale)
    count = jnp.where(series.observed, jax.nn.sigmoid(-4 * u), 0).sum()
    log_typical = jnp.zeros_like(count)
    for _ in range(2):
        log_typical = m_scale(u, series.observed & (u < 0), count, log_typical)
    deepest = _DEEPEST * jnp.exp(log_typical)
    squares = jnp.sum(jnp.clip(u, -deepest, 0) ** 2)
    return log_scale + floored_log(squares / jnp.maximum(count, 0.5) + 1e-4) / 2


def bias_nearby(sample: Sample, fitted: Array, factors: Array) -> Array:
    """The most, within about a period, that smoothing would move a curve that is smooth already.

    Errors of that size are the smoother's own. They are largest at the ends, and the ends are
    where the `factors` stop. Otherwise the loss of one end point would expose the next, and so on.
    """
    series = sample.series
    log_lam = sample.stated_log_lam
    factors = jnp.where(series.observed, factors, 0)
    inside = jnp.minimum(*_running_maxima(sample, factors, jnp.ones_like(factors)))
    bias = jnp.where(series.observed, abs(fitted - sample.smoothed(fitted, inside, log_lam)), 0)

    log_density = series.log_heaviest + jnp.log(series.weights.sum()) - series.log_span
    log_width = (jnp.clip(log_lam, -1e3, 1e3) - log_density) / (2 * series.order)
    log_width = jnp.clip(log_width, series.log_spacing, series.log_span)
    steps = series.steps * jnp.exp(-log_width)

    # Away from the ends, a large bias is that of a broad peak, and must not protect it.
    highest = fitted.max(where=series.observed, initial=-jnp.inf)
    lowest = fitted.min(where=series.observed, initial=jnp.inf)
    share = _MOST_BIAS_INSIDE + _nearness_to_an_end(sample, steps, inside)
    bias = jnp.minimum(bias, share * jnp.maximum(highest - lowest, 0))
    return jnp.maximum(*_running_maxima(sample, bias, jnp.exp(-steps / _BIAS_REACH)))


def _nearness_to_an_end(sample: Sample, steps: Array, inside: Array) -> Array:
    """1 at an end or beside a long gap, and falling as the bias does. `steps` are in widths."""
    latest = sample.series.reductions.latest
    observed = sample.series.observed
    is_first = ~latest(observed, observed, False)
    longer_step = jnp.maximum(steps, latest(observed, steps, jnp.inf, reverse=True))
    is_end = observed & (is_first | (longer_step > _BIAS_REACH))
    ends = jnp.where(is_end, 1, jnp.where(observed, 1 - inside, 0))
    return jnp.maximum(*_running_maxima(sample, ends, jnp.exp(-steps / math.sqrt(2))))


def _running_maxima(sample: Sample, values: Array, decays: Array) -> tuple[Array, Array]:
    """From the left and from the right. Each of the `decays` applies to the step before a site."""

    def rightward(most: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, value = site
        most = jnp.maximum(decay * most, value)
        return most, most

    def leftward(most: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, value = site
        most = jnp.maximum(most, value)
        return decay * most, most

    scan = sample.solver.sweeps.scan
    zero = jnp.zeros_like(values[0])
    _, from_left = scan(rightward, zero, (decays, values))
    _, from_right = scan(leftward, zero, (decays, values), reverse=True)
    return from_left, from_right


def local_variance(sample: Sample, trusted: Array, errors: Array, local: Array, df: Array) -> Array:
    """A running mean of the clipped squared errors. They, and `local`, are in units of the scale.

    A few outliers hardly move it. Where most points miss the curve it grows until it holds them:
    in a loud stretch of noise, and at a peak or a step that the curve cannot follow.
    """
    series = sample.series
    size = jnp.minimum(abs(errors) / local, 10 * _FAR)
    influence = jnp.where(trusted, _FAR_SHARE + (1 - _FAR_SHARE) / (1 + (size / _FAR) ** 4), 0)
    squares = influence * (jnp.minimum(size, _CLIP) * local) ** 2
    sites = _distinct_sites(series)
    window = jnp.maximum(_WINDOW / df, _FEWEST_IN_WINDOW / jnp.maximum(series.count, 1)) * sites
    total, weight = _window_sums(sample, (squares, influence), jnp.exp(-2 / window), sites)
    return total / (_CLIPPED_VARIANCE * jnp.maximum(weight, _FAR_SHARE))


def _distinct_sites(series: Series) -> Array:
    return 1 + jnp.sum(series.steps > 0, dtype=series.count.dtype)


def _window_sums(
    sample: Sample, values: Sequence[Array], decay: Array, sites: Array
) -> list[Array]:
    """Two-sided running sums. A term decays at each distinct site, so tied rows count alike."""
    decays = jnp.where(sample.series.steps > 0, decay, 1)

    def rightward(sums: list[Array], site: tuple) -> tuple[list[Array], list[Array]]:
        sums = [site[0] * old + new for old, new in zip(sums, site[1], strict=True)]
        return sums, sums

    def leftward(sums: list[Array], site: tuple) -> tuple[list[Array], list[Array]]:
        return [site[0] * (old + new) for old, new in zip(sums, site[1], strict=True)], sums

    def sweep(step: Callable, reverse: bool) -> list[Array]:
        scan = sample.solver.sweeps.scan
        zeros = [jnp.zeros_like(decay)] * len(values)
        ends, sums = scan(step, zeros, (decays, values), reverse=reverse)
        if sample.series.model.cyclic:  # the sums wrap around the cycle, as a geometric series
            start = [end * decay / (1 - decay**sites) for end in ends]
            _, sums = scan(step, start, (decays, values), reverse=reverse)
        return sums

    return [a + b for a, b in zip(sweep(rightward, False), sweep(leftward, True), strict=True)]


def log_rounding(series: Series) -> Array:
    """A floor for a series without noise. It is positive even if every y is 0."""
    return math.log(series.eps) + jnp.log(series.scale) + series.log_heaviest / 2


def least_scale(sample: Sample) -> tuple[Array, Array]:
    """The log of a floor on the scale, and a rough standard deviation of the noise.

    Both come from the misses: how far each y is from the line through its neighbours. If most
    misses are 0, the noise is 0. Errors far below the typical miss are the spline's own.

    Data that are often flat and often not are rounded, or are counts, so their floor is the error
    of rounding. But data with only two values, one of them rare, are a constant with spikes.
    """
    series = sample.series
    y = sample.y
    reductions = series.reductions
    steps = series.steps
    change = y - reductions.latest(series.observed, y, 0)
    earlier_step, earlier_change = reductions.latest(steps > 0, (steps, change), (0, 0))

    has_line = (steps > 0) & (earlier_step > 0)
    share = earlier_step / jnp.where(has_line, steps + earlier_step, 1)
    miss = abs(share * change - (1 - share) * earlier_change)
    is_miss = has_line & (miss > 4 * series.eps * (abs(y) + abs(change)))

    lines = has_line.sum(dtype=y.dtype)
    misses = is_miss.sum(dtype=y.dtype)
    flats = jnp.sum(has_line & (change == 0) & (earlier_change == 0), dtype=y.dtype)
    log_miss = jnp.log(jnp.where(is_miss, miss, 1)).sum() / jnp.maximum(misses, 1)
    log_root_weight = jnp.log(jnp.where(is_miss, sample.root_weights, 1)).sum() / jnp.maximum(
        misses, 1
    )
    lowest = y.min(where=series.observed, initial=jnp.inf)
    has_many_values = y.max(where=series.observed, initial=-jnp.inf) - lowest > 2.5 * jnp.exp(
        log_miss
    )
    is_rounded = (flats > 0.1 * lines) & (misses > jnp.where(has_many_values, 0.2, 0.5) * lines)
    floor = log_miss + log_root_weight + math.log(_OWN_ERROR)
    floor = jnp.where(is_rounded, floor + math.log(_ROUNDING_ERROR / _OWN_ERROR), floor)
    noise = _NOISE_PER_MISS * jnp.exp(log_miss + log_root_weight)
    is_noisy = is_rounded | (misses > lines / 2)
    return jnp.where(misses > 0, floor, log_rounding(series)), jnp.where(is_noisy, noise, 0)


def least_at_ends(series: Series, typical_miss: Array) -> Array:
    """A higher floor for the sites at each end, and 0 elsewhere. Noise would exceed it anyway.

    A spline is straight at its ends, so without noise it errs far more there than inside.
    """
    distance = jnp.minimum(series.x - series.start, series.end - series.x)
    is_near = distance < _END_STEPS * jnp.exp(series.log_spacing)
    # Replicates show the noise directly, and their misses depend on the order of the rows.
    is_near &= _distinct_sites(series) > 0.9 * series.count
    return jnp.where(is_near, _OWN_ERROR_AT_ENDS * typical_miss, 0)
