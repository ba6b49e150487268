"""From a criterion's totals to the function that is searched, and the equation its answer meets."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._backend.plan import Loops, Plan
from jaxspline._model import Design, Selection
from jaxspline._numerics.logs import floored_log
from jaxspline._selection import searches
from jaxspline._selection.descent import with_slope
from jaxspline._selection.phases import Reading
from jaxspline._selection.space import SearchSpace, search_space
from jaxspline._series import scores
from jaxspline._series.quick_scores import quick_totals
from jaxspline._series.scores import Totals
from jaxspline._series.series import Series
from jaxspline._solver.sweeps import Sweeps


class Objective(NamedTuple):
    """A criterion on one series or one pool, as a function of log lam."""

    selection: Selection
    space: SearchSpace
    totals: Callable[[Array], Totals]
    df: Array | None  # to meet, in place of a score to minimise
    gamma: Array | None  # GCV's
    quick_totals: Callable[[Array], Totals] | None = None  # these cannot be differentiated
    loops: Loops = Loops()

    @property
    def criterion(self) -> str:
        return self.selection.criterion

    def value(self, log_lam: Array) -> Array:
        """The objective, differentiable in everything."""
        return self.loops.compound(self.reading)(self.totals(log_lam), log_lam).value

    def quick_reading(self, log_lam: Array) -> Reading:
        """The objective by the quickest way, for a search that takes no derivative."""
        if self.quick_totals is None:
            return Reading(self.value(log_lam))
        return self.loops.compound(self.reading)(self.quick_totals(log_lam), log_lam)

    def read_all(self, log_lams: Array) -> tuple[Array, Totals]:
        """The objective at a few points, and the totals there, by the quickest way."""

        def read(log_lam: Array) -> tuple[Array, Totals]:
            totals = (self.quick_totals or self.totals)(log_lam)
            return self.reading(totals, log_lam).value, totals

        return self.loops.map_grid(read, log_lams)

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
        if self.criterion != "mse":  # the others do not depend on lam if n - m is 1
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
        """The logarithm of the mean loss of a point."""
        totals = scores.with_gamma(totals, self.gamma)
        return floored_log(totals.loss / jnp.maximum(self.space.n, 1))

    def condition(self, log_lam: Array) -> Array:
        """The equation that the chosen lam satisfies: this is 0 there, and rises through it."""
        if self.df is None:
            return with_slope(self.value)(log_lam).slope
        totals = self.quick_totals or self.totals
        return self._log_odds(self.df) - self._log_odds(totals(log_lam).df)

    def _log_odds(self, df: Array) -> Array:
        """The log odds of df within its range. They are nearly linear in log lam."""
        margin = jnp.finfo(df.dtype).eps
        above = df - self.space.least_df
        below = self.space.distinct - df
        return jnp.log(jnp.maximum(above, margin)) - jnp.log(jnp.maximum(below, margin))

    def solve(self, init: Array | None) -> searches.Found:
        """At a bound, `log_lam` is the limit itself. It is NaN if a stated df is out of range."""
        space = self.space
        range_ = space.range._replace(start=self._start(init))
        if (df := self.df) is not None:
            wide = range_._replace(lower=range_.lower - 30, upper=range_.upper + 30)
            found = searches.find_root(self.condition, wide, self.loops)
            is_polynomial = df == space.least_df
            is_interpolant = df == space.distinct
            in_range = (df >= space.least_df) & (df <= space.distinct)
            log_lam = jnp.where(in_range, found.log_lam, jnp.nan)
        else:
            search = self.selection.search
            found = searches.minimise(self.value, range_, search, self.quick_reading, self.loops)
            is_polynomial = found.at_bound & (found.log_lam > range_.core_upper)
            is_interpolant = found.at_bound & ~is_polynomial & space.can_interpolate
            log_lam = found.log_lam
        log_lam = jnp.where(is_polynomial, jnp.inf, jnp.where(is_interpolant, -jnp.inf, log_lam))
        return found._replace(log_lam=jnp.where(space.usable, log_lam, 0))

    def _start(self, init: Array | None) -> Array:
        """Where a local search begins."""
        range_ = self.space.range
        if init is not None:  # a start far out in a tail would feel no slope
            lowest = jnp.maximum(range_.core_lower - 4, range_.lower)
            return jnp.clip(jnp.nan_to_num(init), lowest, range_.core_upper)
        if self.gamma is not None:  # go to where the score is finite
            shift = 2 * range_.stride * jnp.log2(jnp.maximum(self.gamma, 1))
            return jnp.minimum(range_.start + shift, range_.core_upper)
        return range_.start


def totals_at(
    criterion: str, sweeps: Sweeps, series: Series, noise_variance: Array | None, log_lam: Array
) -> Totals:
    system = series.system(log_lam)
    if noise_variance is not None:
        root_scale = jnp.exp(-series.log_loss_scale() / 2)
        noise_variance = noise_variance * root_scale * root_scale
    found = scores.diagnose_for(criterion, sweeps, series, system)
    return scores.totals(criterion, series, system, found, noise_variance)


def objective_of(
    plan: Plan, series: Series, design: Design, space: SearchSpace | None = None
) -> Objective:
    """The objective that the model asks for. `space` may be known from an earlier call."""
    selection = series.model.selection
    assert selection is not None
    return Objective(
        selection=selection,
        space=space or search_space(series),
        totals=partial(totals_at, selection.criterion, plan.sweeps, series, design.noise_variance),
        df=design.df,
        gamma=design.gamma,
        quick_totals=quick_totals(selection.criterion, plan, series),
        loops=plan.loops,
    )
