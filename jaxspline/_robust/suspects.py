"""Find the outliers that a curve could bend to meet, and whose residuals would then look innocent.

An end has a leverage near 1, and so has a run of outliers, taken together. They show only when they
are predicted from one side. A *jump* is a point that misses the line through the two before it by
far more than they missed theirs. The suspects are short stretches that jumps cut off from the rest.

A curve that steepens towards an end misses too, as sqrt(x) does at 0. But there the points before
have missed already, on the same side. Such an end is *cleared*, and keeps its whole weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._robust.sample import Sample
from jaxspline._solver.arithmetic import reciprocal

_JUMP = 4.0  # times the misses before it; on a steep but smooth rise they grow more slowly
_JUMP_IN_A_BEND = 12.0  # the same, after misses on the same side
_BEND = 2.3  # times the noise, for the sum of two misses; noise alone seldom reaches it
_GAP = 5.0  # mean steps; the point beside such a gap is an end too
_MOST_AT_AN_END = 2
_RUN = 3, 4  # the loss alone rejects shorter runs, and longer ones are taken for peaks


class Screening(NamedTuple):
    """Which rows are suspects, and which are cleared."""

    suspects: Array  # (sites,)
    cleared: Array  # (sites,)


class _Row(NamedTuple):
    y: Array
    variance: Array  # 1 / weight
    step: Array  # back to the point before
    miss: Array  # from the line through the two points before, in standard errors; signed


class _Walk(NamedTuple):
    """What a walk along the series remembers. Each count is of observed rows."""

    last: _Row
    before_last: _Row
    untied: Array  # how many rows in a row have had an x of their own
    since_jump: Array  # 1 at the jump itself
    since_end: Array


def screen(sample: Sample, typical_miss: Array) -> Screening:
    """Walk the series from each end. No miss counts as less than `typical_miss`."""
    series = sample.series
    y = sample.y
    behind = series.steps
    ahead = series.reductions.latest(series.observed, behind, -1, reverse=True)
    is_first = series.observed.argmax() == jnp.arange(len(y), dtype=int)
    behind = jnp.where(is_first, -1, behind)
    around = jnp.inf if series.closing_gap is None else series.closing_gap
    behind, ahead = (jnp.where(step < 0, around, step) for step in (behind, ahead))
    is_untied = (behind > 0) & (ahead > 0)

    def walk(steps: Array, reverse: bool) -> tuple[Array, Array, Array]:
        steps = jnp.minimum(steps * jnp.exp(-series.log_spacing), len(y) + _GAP)
        rows = series.observed, is_untied, y, reciprocal(sample.weights), steps
        return _walk(sample, rows, typical_miss, reverse)

    left_jump, left_end, bends_rightward = walk(behind, reverse=False)
    right_jump, right_end, bends_leftward = walk(ahead, reverse=True)
    run = left_jump + right_jump - 1
    at_an_end = jnp.minimum(left_jump + right_end, left_end + right_jump) - 1
    is_in_run = (run >= _RUN[0]) & (run <= _RUN[1])
    suspects = series.observed & (is_in_run | (at_an_end <= _MOST_AT_AN_END))
    cleared = bends_rightward & (right_end <= _MOST_AT_AN_END)
    cleared |= bends_leftward & (left_end <= _MOST_AT_AN_END)
    return Screening(suspects, series.observed & cleared & ~suspects)


def _walk(
    sample: Sample, rows: tuple[Array, ...], typical_miss: Array, reverse: bool
) -> tuple[Array, Array, Array]:
    """For each row: the rows since the last jump and since the last end, and whether it bends."""

    def take(carry: tuple[_Walk, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        old, typical = carry
        observed, is_untied, y, variance, step = row
        last = old.last
        before_last = old.before_last
        reach = step * reciprocal(last.step)
        error = (y - last.y) - reach * (last.y - before_last.y)
        spread = variance + (1 + reach) ** 2 * last.variance + reach**2 * before_last.variance
        per_error = jnp.sqrt(reciprocal(spread))
        rounding = (
            8 * sample.series.eps * (1 + reach) * (abs(last.y) + abs(before_last.y)) * per_error
        )
        miss = error * per_error
        noise = typical + rounding
        usual = jnp.maximum(jnp.maximum(abs(last.miss), abs(before_last.miss)), noise)
        untied = jnp.where(is_untied, old.untied + 1, 0)
        is_end = step > _GAP
        is_judged = (untied >= 5) & ~is_end
        is_calm = old.since_jump > 4  # no earlier jump is the cause of the last two misses
        bend = jnp.sign(miss) * (last.miss + before_last.miss)
        bends = is_judged & is_calm & (bend > _BEND * noise)
        is_jump = is_judged & (abs(miss) > jnp.where(bends, _JUMP_IN_A_BEND, _JUMP) * usual)
        new = _Walk(
            last=_Row(y, variance, step, miss),
            before_last=last,
            untied=untied,
            since_jump=jnp.where(is_jump, 0, old.since_jump) + 1,
            since_end=jnp.where(is_end, 0, old.since_end) + 1,
        )
        new = jax.tree.map(lambda a, b: jnp.where(observed, a, b), new, old)
        return (new, typical), (new.since_jump, new.since_end, bends)

    zero = jnp.zeros_like(typical_miss)
    nothing = _Row(zero, zero, zero, zero)
    long_ago = zero + _RUN[1]
    start = _Walk(nothing, nothing, zero, long_ago, long_ago)
    return sample.solver.sweeps.scan(take, (start, typical_miss), rows, reverse=reverse)[1]
