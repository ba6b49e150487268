"""From a criterion's totals to the function that is searched, and the equation its answer meets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._selection import searches
from jaxspline._selection.descent import with_slope
from jaxspline._selection.survey import Survey
from jaxspline._series.scores import Totals, safe_log

CRITERIA = ("gcv", "cv", "reml", "mse")


class Goal(NamedTuple):
    """A criterion on one series or one pool."""

    criterion: str
    survey: Survey
    totals: Callable[[Array], Totals]
    target_df: Array | None

    def objective(self, log_lam: Array) -> Array:
        """n log(score): free of units, and curved like a log-likelihood whatever n is."""
        survey, totals = self.survey, self.totals(log_lam)
        count, freedom = jnp.maximum(survey.n, 1), survey.n - survey.least_df
        log_score = safe_log(totals.loss / count) + totals.log_det / jnp.maximum(freedom, 1)
        # Among fits that differ only by rounding, prefer the smoothest.
        lower, upper = survey.range.lower, survey.range.upper
        tilt = (upper - log_lam) / jnp.maximum(upper - lower, 1)
        is_flat = survey.distinct <= survey.least_df
        if self.criterion != "mse":  # the others say nothing of lam when one residual is free
            is_flat |= freedom <= 1
            log_score = jnp.maximum(log_score, safe_log(survey.rounding / count) + tilt)
        return count * jnp.where(is_flat, tilt, log_score)

    def condition(self, log_lam: Array) -> Array:
        """0 at the answer, and rising through it."""
        if self.target_df is None:
            return with_slope(self.objective)(log_lam).slope
        return self._log_odds(self.target_df) - self._log_odds(self.totals(log_lam).df)

    def _log_odds(self, df: Array) -> Array:
        """Nearly linear in log lam from one end of the range to the other."""
        margin = jnp.finfo(df.dtype).eps
        above, below = df - self.survey.least_df, self.survey.distinct - df
        return jnp.log(jnp.maximum(above, margin)) - jnp.log(jnp.maximum(below, margin))

    def solve(
        self, search: Any, init: Array | None, on_grid: "Goal | None" = None
    ) -> searches.Found:
        """At a bound, `log_lam` is the limit itself. It is NaN if the target is out of range."""
        survey, range_ = self.survey, self.survey.range
        if init is not None:  # a start far out in a tail would feel no slope
            start = jnp.maximum(range_.core_lower - 4, range_.lower)
            range_ = range_._replace(start=jnp.clip(jnp.nan_to_num(init), start, range_.core_upper))
        if self.target_df is None:
            found = searches.minimise(self.objective, range_, search, (on_grid or self).objective)
            polynomial = found.at_bound & (found.log_lam > range_.core_upper)
            interpolant = found.at_bound & ~polynomial & survey.can_interpolate
            log_lam = found.log_lam
        else:
            wide = range_._replace(lower=range_.lower - 30, upper=range_.upper + 30)
            found = searches.find_root(self.condition, wide)
            polynomial = self.target_df == survey.least_df
            interpolant = self.target_df == survey.distinct
            in_range = (self.target_df >= survey.least_df) & (self.target_df <= survey.distinct)
            log_lam = jnp.where(in_range, found.log_lam, jnp.nan)
        log_lam = jnp.where(polynomial, jnp.inf, jnp.where(interpolant, -jnp.inf, log_lam))
        return found._replace(log_lam=jnp.where(survey.usable, log_lam, 0))
