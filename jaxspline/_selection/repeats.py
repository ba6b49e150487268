"""Merge rows that were recorded twice, for as long as lam is being chosen.

Copies agree with each other, so a criterion takes the data to have no noise, and interpolates. Rows
at nearly one x share a *place*. If they differ from each other far less than neighbouring places
do, each place counts as one point. True replicates differ as much as the noise, and count in full.
"""

import math
from functools import reduce
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspline._backend.ordering import in_any_lane
from jaxspline._model import Design, Golden, Model
from jaxspline._series.scaling import steps_between
from jaxspline._series.series import Series
from jaxspline._solver.arithmetic import reciprocal, total

# The rows of a place are nearer than this share of the mean step. The nearest are judged first,
# since on uneven x some honest neighbours lie within a wider reach, and would hide the copies.
_REACHES = 0.0, 1e-4, 0.1
# In mean steps. A longer one is a gap in the record, and is left out of the mean.
_LONGEST_STEP = 20

_MOST_VARIANCE = 0.5  # of copies within a place, as a share of the variance of the noise
_FEWEST_PLACES = 6

# True replicates of a curve that zigzags look like copies of noise. Where that may be so, only rows
# that agree almost exactly count as copies. It may be so if there are few places, or if two of
# these hold: the rows tie exactly, each place has several, and merging would leave mostly noise.
_MOST_VARIANCE_IF_IN_DOUBT = 1e-4
_MANY_PLACES = 30
_MOST_ROWS = 2.5  # in a place, on average
_MOST_NOISE = 0.25  # as a share of the variance of the places

_CHANCE = 0.01  # honest rows would lie as near, and agree as closely, less often than this
_ENOUGH_MISSES = 10  # this many show that there is noise, even in a mostly flat series
_MOST_PER_PLACE = 3.0  # under a loss, an outlier adds at most this many noise variances
_MEDIAN_SIZE = 0.6745  # of a unit normal


class MergedRows(NamedTuple):
    """The series that chooses lam, and where each row went."""

    series: Series
    leaders: Array | None = None  # (sites,): the position of the first row of each row's place
    shares: Array | None = None  # (sites,): of each row in the weight of its place

    def refilled(self, y: Array) -> Series:
        """The merged series, with these values in the original rows."""
        leaders = self.leaders
        shares = self.shares
        if leaders is None or shares is None:
            return self.series.refilled(y)
        means = lax.cond(
            in_any_lane(self.series.has_merged_rows),
            lambda: _sums(leaders, shares * y),
            lambda: y,
        )
        return self.series.refilled(means)


def may_merge(model: Model) -> bool:
    if model.selection is None or model.known_apart or model.leave_out:
        return False
    is_for_compat = isinstance(model.selection.search, Golden)  # GCVSPL allows no ties
    return model.selection.criterion not in ("df", "mse") and not is_for_compat


def merge_copies(
    series: Series, known: Array | None = None, has_outliers: bool = False
) -> MergedRows:
    """The series, with its places merged if their rows are copies.

    `known` may be the leaders that an earlier call found, which spares judging the rows again.
    """
    if not may_merge(series.model):
        return MergedRows(series)
    steps = series.steps
    positions = jnp.arange(len(series.x), dtype=jnp.int32)

    def merged() -> tuple[Array, ...]:
        leaders = _leaders_of_copies(series, has_outliers) if known is None else known
        return leaders, *_merged(series, leaders)

    def unchanged() -> tuple[Array, ...]:
        shares = jnp.ones_like(steps)
        no = jnp.bool(False)
        return positions, shares, series.y, series.weights, steps, series.count, no

    has_places = _has_near_rows(series) if known is None else jnp.any(known != positions)
    leaders, shares, *rows = lax.cond(in_any_lane(has_places), merged, unchanged)
    return MergedRows(series.with_merged_rows(*rows), leaders, shares)


def like_leaders(model: Model, x: Array) -> Array | None:
    """An array with the shape and type of the leaders, if this model has any."""
    return jnp.zeros(x.shape, jnp.int32) if may_merge(model) else None


def are_apart(design: Design, y: np.ndarray) -> bool:
    """Whether a batch on the host surely has no near rows, so that no merging need be compiled."""
    x = design.x
    if design.cycle is not None or design.pin_x is not None or x.shape[-1] < 2:
        return False
    is_missing = np.isnan(y) | np.isnan(x)
    if design.weights is not None:
        is_missing = is_missing | ~(design.weights > 0)
    intervals = np.maximum(x.shape[-1] - is_missing.sum(-1), _FEWEST_PLACES) - 1
    with np.errstate(invalid="ignore", over="ignore"):  # bad x is reported elsewhere
        span = np.fmax.reduce(x, -1) - np.fmin.reduce(x, -1)
        shortest = np.fmin.reduce(np.diff(np.sort(x)), -1)
        return not np.any(shortest <= 1.1 * _REACHES[-1] * span / intervals)


def _has_near_rows(series: Series) -> Array:
    reach = _REACHES[-1] * jnp.exp(series.log_spacing)

    return jnp.sum(series.steps > reach, dtype=series.count.dtype) < series.count - 1


def _merged(series: Series, leaders: Array) -> tuple[Array, ...]:
    """Each row's share in its place, and then the arguments of `Series.with_merged_rows`.

    A place has the mean y and the mean weight of its rows. The weights are then raised to their
    former total, so that a lam smooths the places as much as it will smooth all the rows.
    """
    weights = series.weights
    observed = series.observed
    leads = leaders == jnp.arange(len(leaders), dtype=jnp.int32)
    rows, weight = _sums(leaders, jnp.stack([observed.astype(weights.dtype), weights], -1)).T
    is_alone = rows[leaders] <= 1
    shares = jnp.where(is_alone, 1, weights * reciprocal(weight)[leaders])
    mean_weights = weight * reciprocal(rows)
    mean_weights *= 1 + jnp.sum(weight - mean_weights) * reciprocal(mean_weights.sum())
    is_kept = observed & leads
    steps = steps_between(series.reductions, series.sites, is_kept)
    spans_x = jnp.any(~leads & (series.steps > 0))
    count = is_kept.sum(dtype=weights.dtype)
    return shares, _sums(leaders, shares * series.y), mean_weights, steps, count, spans_x


def _sums(leaders: Array, values: Array) -> Array:
    """The sum over each place, at its first row; 0 at the others."""
    return jax.ops.segment_sum(values, leaders, len(leaders), mode="promise_in_bounds")


def _leaders_of_copies(series: Series, has_outliers: bool) -> Array:
    """For each row, the position of the first row that it is merged with, or else its own."""
    steps, y, weights = lax.stop_gradient((series.steps, series.y, series.weights))
    positions = jnp.arange(len(y), dtype=jnp.int32)
    latest = series.reductions.latest
    is_first = series.observed & (positions == series.observed.argmax().astype(jnp.int32))
    mean_step = _mean_step(series)

    def judge(merged: Array, reach: Array) -> tuple[Array, None]:
        starts = is_first | (steps > reach * mean_step)
        earlier = latest(starts, positions, -1)
        leaders = jnp.where(series.observed & ~starts, earlier, positions)
        counts = series.observed & (merged == positions)  # known copies give no new evidence
        rows = _Rows(leaders, earlier, counts, jnp.where(counts, weights, 0), y, steps / mean_step)
        return jnp.where(_are_copies(series, rows, has_outliers), leaders, merged), None

    return lax.scan(judge, positions, jnp.array(_REACHES, y.dtype))[0]


def _mean_step(series: Series) -> Array:
    steps = lax.stop_gradient(series.steps)
    is_gap = steps > _LONGEST_STEP * jnp.exp(series.log_spacing)
    intervals = series.count - 1 - is_gap.sum(dtype=steps.dtype)
    mean = jnp.where(is_gap, 0, steps).sum() / jnp.maximum(intervals, 1)
    return jnp.where(mean > 0, mean, jnp.exp(series.log_spacing))


class _Rows(NamedTuple):
    """Each field has the shape (sites,)."""

    leaders: Array
    earlier: Array  # at the first row of a place, the position of that of the place before, or -1
    counts: Array  # whether the row is counted in the judgement
    weights: Array
    y: Array
    steps: Array


def _are_copies(series: Series, rows: _Rows, has_outliers: bool) -> Array:
    columns = rows.counts.astype(rows.y.dtype), rows.weights, rows.weights * rows.y, rows.steps
    size, weight, force, step = _sums(rows.leaders, jnp.stack(columns, -1)).T
    mean = force * reciprocal(weight)
    misses = _misses(rows.earlier, mean, size * reciprocal(weight), step, series.eps)

    def count(marked: Array) -> Array:
        return marked.sum(dtype=size.dtype)

    places = count(size > 0)
    extra_rows = size.sum() - places
    lags = jnp.where(rows.counts & (size == 0), rows.steps, -1)  # of the later rows of a place
    ties = count(lags == 0)
    unlike = rows.counts & (abs(rows.weights - rows.weights[rows.leaders]) > rows.weights / 100)

    judged = jnp.maximum(places - 4, 1)  # each miss takes five places
    missed = count(misses > 0)
    log_typical = jnp.log(jnp.where(misses > 0, misses, 1)).sum() / jnp.maximum(missed, 1)
    noise_variance = (_median(misses, judged, log_typical) / _MEDIAN_SIZE) ** 2

    scatter = rows.weights * (rows.y - mean[rows.leaders]) ** 2
    if has_outliers:
        most = _MOST_PER_PLACE * noise_variance * jnp.maximum(size - 1, 0)
        scatter = jnp.minimum(_sums(rows.leaders, scatter), most)
    signs = [
        ties > extra_rows / 2,
        size.sum() > _MOST_ROWS * places,
        noise_variance * places > _MOST_NOISE * jnp.sum(force * mean * reciprocal(size)),
    ]
    may_zigzag = (places < _MANY_PLACES) | (jnp.stack(signs).sum(dtype=places.dtype) >= 2)
    allowed = jnp.where(may_zigzag, _MOST_VARIANCE_IF_IN_DOUBT, _MOST_VARIANCE)
    # Replicates tie by design, but random x seldom puts two rows very near each other.
    chance_of_x = jnp.where(ties > 0, 1, places * lags.max())
    chance_of_y = _CHANCE / jnp.clip(chance_of_x, 2 * _CHANCE, 1)
    allowed = jnp.minimum(allowed, _seldom_below(extra_rows, chance_of_y))
    is_noisy = (missed > judged / 2) | (missed >= _ENOUGH_MISSES)
    agree = scatter.sum() < allowed * extra_rows * noise_variance
    agree &= ~may_zigzag | (count(unlike) <= extra_rows / 2)  # an exact copy has the same weight
    return agree & is_noisy & (places >= _FEWEST_PLACES)


def _misses(earlier: Array, y: Array, variance: Array, step: Array, eps: float) -> Array:
    """How far each five places in a row are from one cubic, in the units of the noise.

    This is the fourth divided difference over its standard error. A smooth curve adds little to it.
    Each argument holds its value for a place at the first row of that place.
    """
    places = [jnp.stack([y, variance, jnp.where(earlier < 0, 0, step)], -1)]
    for _ in range(4):
        places.insert(0, places[0][earlier])
    ys, variances, steps = zip(*(place.T for place in places), strict=True)
    is_whole = jnp.stack(steps[1:]).min(0) > 0
    is_whole &= variances[0] * variances[-1] > 0
    span = total(steps[1:])
    steps = tuple(jnp.where(is_whole, own * reciprocal(span), 1) for own in steps)

    def distance(j: int, k: int) -> Array:
        return total(steps[min(j, k) + 1 : max(j, k) + 1])

    products = [reduce(mul, [distance(j, k) for k in range(5) if k != j]) for j in range(5)]
    least = jnp.stack(products).min(0)
    factors = [(-1) ** j * least * reciprocal(products[j]) for j in range(5)]
    difference = abs(
        total([factor * (own - ys[2]) for factor, own in zip(factors, ys, strict=True)])
    )
    squares = total([factor**2 * own for factor, own in zip(factors, variances, strict=True)])
    is_miss = is_whole & (difference > 8 * eps * abs(ys[2]))
    return jnp.where(is_miss, difference * jnp.sqrt(reciprocal(squares)), 0)


def _median(sizes: Array, count: Array, log_start: Array) -> Array:
    """A rough median of `count` sizes, by Newton steps. A sort would cost as much as the search."""

    def step(_: int, log_median: Array) -> Array:
        above = jnp.sum(sizes > jnp.exp(log_median), dtype=sizes.dtype) / count
        return log_median + (above - 0.5) / 0.43  # the density of log |z| at its median

    return jnp.exp(lax.fori_loop(0, 5, step, log_start))


def _seldom_below(df: Array, chance: Array) -> Array:
    """The r such that a variance with this many df is below r times its truth by that chance.

    By Chernoff's bound, the probability of that is at most (r exp(1 - r))^(df / 2).
    """
    first = chance ** (2 / jnp.maximum(df, 1)) / math.e
    return first * jnp.exp(first * jnp.exp(first * jnp.exp(first)))
