"""From a criterion's totals to the function that is searched, and the equation its answer meets."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._backend.plan import Loops, Plan
from jaxspline._numerics.logs import floored_log
from jaxspline._selection import searches
from jaxspline._selection.descent import with_slope
from jaxspline._selection.space import SearchSpace, search_space
from jaxspline._selection.stages import Reading
from jaxspline._series import scores
from jaxspline._series.quick_scores import quick_totals
from jaxspline._series.scores import Totals
from jaxspline._series.series import Series
from jaxspline._solver.sweeps import Sweeps


class Objective(NamedTuple):
    """A criterion on one series or one pool, as a function of log lam."""

    criterion: str
    space: SearchSpace
    totals: Callable[[Array], Totals]
    target: Array | None  # the df to meet, or GCV's gamma
    quick_totals: Callable[[Array], Totals] | None = None  # these cannot be differentiated
    loops: Loops = Loops()

    def value(self, log_lam: Array) -> Array:
        return self._read(self.totals, log_lam).value

    def _read(self, totals_at: Callable[[Array], Totals], log_lam: Array) -> Reading:
        return self.loops.compound(self.reading)(totals_at(log_lam), log_lam)

    def reading(self, totals: Totals, log_lam: Array) -> Reading:
        """n log(score): free of units, and curved like a log-likelihood whatever n is."""
        space = self.space
        count = jnp.maximum(space.n, 1)
        freedom = space.n - space.least_df
        log_score = self._log_loss(totals) + totals.log_det / jnp.maximum(freedom, 1)
        # Among fits that differ only by rounding, prefer the smoothest.
        lower, upper = space.range.lower, space.range.upper
        tilt = (upper - log_lam) / jnp.maximum(upper - lower, 1)
        is_flat = space.distinct <= space.least_df
        if self.criterion != "mse":  # the others say nothing of lam when one residual is free
            is_flat |= freedom <= 1
            log_score = jnp.maximum(log_score, floored_log(space.rounding / count) + tilt)
        floor = None
        if self.criterion == "gcv":
            # A larger lam leaves larger residuals, and its df cannot fall below the polynomial's.
            least = self._log_loss(scores.with_df(totals, space.least_df))
            floor = jnp.where(is_flat, -jnp.inf, count * least)
        value = count * jnp.where(is_flat, tilt, log_score)
        return Reading(value, at_lower_limit=totals.interpolates, floor=floor)

    def _log_loss(self, totals: Totals) -> Array:
        """Of the mean over the points."""
        if self.criterion == "gcv":
            totals = scores.with_gamma(totals, self.target)
        return floored_log(totals.loss / jnp.maximum(self.space.n, 1))

    def condition(self, log_lam: Array) -> Array:
        """0 at the answer, and rising through it."""
        if self.criterion != "df":
            return with_slope(self.value)(log_lam).slope
        totals = self.quick_totals or self.totals
        return self._log_odds(self.target) - self._log_odds(totals(log_lam).df)

    def _log_odds(self, df: Any) -> Array:
        """Nearly linear in log lam from one end of the range to the other."""
        margin = jnp.finfo(df.dtype).eps
        above = df - self.space.least_df
        below = self.space.distinct - df
        return jnp.log(jnp.maximum(above, margin)) - jnp.log(jnp.maximum(below, margin))

    def solve(self, search: Any, init: Array | None) -> searches.Found:
        """At a bound, `log_lam` is the limit itself. It is NaN if the target is out of range."""
        space = self.space
        range_ = self.space.range
        if init is not None:  # a start far out in a tail would feel no slope
            start = jnp.maximum(range_.core_lower - 4, range_.lower)
            range_ = range_._replace(start=jnp.clip(jnp.nan_to_num(init), start, range_.core_upper))
        elif self.criterion == "gcv" and self.target is not None:  # where the score is finite
            shift = 2 * range_.stride * jnp.log2(jnp.maximum(self.target, 1))
            range_ = range_._replace(start=jnp.minimum(range_.start + shift, range_.core_upper))
        if self.criterion != "df":
            quick = self.quick_totals and partial(self._read, self.quick_totals)
            found = searches.minimise(self.value, range_, search, quick, self.loops)
            polynomial = found.at_bound & (found.log_lam > range_.core_upper)
            interpolant = found.at_bound & ~polynomial & space.can_interpolate
            log_lam = found.log_lam
        else:
            wide = range_._replace(lower=range_.lower - 30, upper=range_.upper + 30)
            found = searches.find_root(self.condition, wide, self.loops)
            target = jnp.asarray(self.target)
            polynomial = target == space.least_df
            interpolant = target == space.distinct
            in_range = (target >= space.least_df) & (target <= space.distinct)
            log_lam = jnp.where(in_range, found.log_lam, jnp.nan)
        log_lam = jnp.where(polynomial, jnp.inf, jnp.where(interpolant, -jnp.inf, log_lam))
        return found._replace(log_lam=jnp.where(space.usable, log_lam, 0))


def totals_at(
    criterion: str, sweeps: Sweeps, series: Series, target: Array | None, log_lam: Array
) -> Totals:
    system = series.system(log_lam)
    noise_variance = None
    if criterion == "mse" and target is not None:
        root_scale = jnp.exp(-series.log_loss_scale() / 2)
        noise_variance = target * root_scale * root_scale
    found = scores.diagnose_for(criterion, sweeps, series, system)
    return scores.totals(criterion, series, system, found, noise_variance)


def objective_of(
    criterion: str,
    plan: Plan,
    series: Series,
    target: Array | None,
    space: SearchSpace | None = None,
) -> Objective:
    return Objective(
        criterion,
        space or search_space(series),
        partial(totals_at, criterion, plan.sweeps, series, target),
        target,
        quick_totals(criterion, plan, series),
        plan.loops,
    )
