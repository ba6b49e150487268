"""Choosing lam under a loss.

The criterion sees pseudo-data, in which each residual is cut down to its pull on the curve:
f + psi(r) / mean(psi'), after Oh, Nychka and Lee. So no outlier drives it. They change with every
reweighting, so lam takes one Newton step each time, and no search runs to its end.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan
from jaxspline._model import Design
from jaxspline._numerics.implicit import by_its_gradients
from jaxspline._numerics.logs import floored_log
from jaxspline._selection.grid import GRID_POINTS
from jaxspline._selection.objectives import objective_of
from jaxspline._selection.repeats import merge_copies
from jaxspline._selection.space import search_space
from jaxspline._series.scores import Totals
from jaxspline._series.series import Series

_ABOVE_INTERPOLATION = 2.0  # in log lam, from the foot of a search's range; df is then near 0.85 n
_LOWER_WITH_TIES = 8.0  # replicates can outvote an outlier, even if the curve meets every site
_PILOT_SITES = 5  # for each df of the first fit, which a lone outlier cannot bend


class Smoothness:
    """Chooses lam for the pseudo-data. Multiplied by mean(psi'), that is the lam for the loss."""

    def __init__(
        self, plan: Plan, series: Series, design: Design, trusts_ties: bool, leaders: Array | None
    ) -> None:
        assert plan.model.selection is not None
        self.selection = plan.model.selection
        self.plan = plan
        self.design = design
        self.merged = merge_copies(series, leaders, has_outliers=True)
        self.series = self.merged.series
        self.space = space = search_space(self.series)
        self.range = space.range
        tied = 1 - space.distinct / jnp.maximum(space.n, 1) if trusts_ties else 0
        # Interpolation would pass through the outliers.
        self.least = self.range.core_lower + _ABOVE_INTERPOLATION - _LOWER_WITH_TIES * tied
        if plan.task.derivatives:
            moving = self._log_typical_lam()
            self.least = lax.stop_gradient(self.least) + (moving - lax.stop_gradient(moving))

    def _log_typical_lam(self) -> Array:
        """The lower limit of log lam, up to a constant, differentiable in x and the weights."""
        series = self.series
        steps = self.series.steps
        logs = jnp.log(jnp.where(steps > 0, steps, 1))
        log_gap = logs.sum() / jnp.maximum(jnp.sum(steps > 0, dtype=steps.dtype), 1)
        return series.log_lam_at(log_gap, floored_log(series.weights.sum()))

    def pilot(self) -> tuple[Array, Array]:
        """The first log lam, and about its df."""
        span = 2 * self.series.order * math.log(_PILOT_SITES)
        log_lam = self.range.core_lower + _ABOVE_INTERPOLATION + span
        init = self.design.log_init
        if init is not None:
            log_lam = jnp.clip(jnp.nan_to_num(init), self.least, self.range.core_upper)
        return log_lam, jnp.maximum(self.space.distinct / _PILOT_SITES, 1)

    def _read(self, pseudo: Array, log_lams: Array) -> tuple[Array, Totals]:
        series = self.merged.refilled(pseudo)
        return objective_of(self.plan, series, self.design, self.space).read_all(log_lams)

    def best_on_grid(self, pseudo: Array, log_lam: Array) -> Array:
        grid = jnp.linspace(self.range.core_upper, self.least, GRID_POINTS)
        points = jnp.concatenate([log_lam[None], grid])
        return points[jnp.nan_to_num(self._read(pseudo, points)[0], nan=jnp.inf).argmin()]

    def step(self, pseudo: Array, log_lam: Array) -> tuple[Array, Array]:
        """The next log lam, and the df at this one."""
        if self.plan.task.derivatives:
            step, df = by_its_gradients(lambda: jnp.stack(self._newton(pseudo, log_lam)))
        else:
            step, df = self._newton(pseudo, log_lam)
        range_ = self.range
        # A tail is too flat to cross by steps.
        leaves = (log_lam > range_.core_upper + range_.stride) & (step >= 0)
        moved = jnp.clip(log_lam + step, self.least, range_.upper)
        return jnp.where(leaves, range_.upper, moved), df

    def _newton(self, pseudo: Array, log_lam: Array) -> tuple[Array, Array]:
        width = self.series.eps ** (1 / 6)
        range_ = self.range
        offsets = jnp.array([-width, 0, width], log_lam.dtype)
        values, totals = self._read(pseudo, log_lam + offsets)
        is_finite = jnp.isfinite(values).all()  # a gamma makes GCV infinite below some lam
        below, here, above = jnp.where(is_finite, values, -offsets)
        slope = (above - below) / (2 * width)
        bend = (above + below - 2 * here) / width**2
        bend = jnp.maximum(bend, abs(slope) / range_.stride + self.series.eps)
        step = -slope / lax.stop_gradient(bend)
        is_flat = is_finite & (abs(above - below) <= range_.noise)
        step -= lax.stop_gradient(jnp.where(is_flat, step, 0))
        if totals.df is None:  # one sweep of REML gives no df, but the determinant's slope does
            return step, self.space.least_df + (totals.log_det[0] - totals.log_det[2]) / (2 * width)
        return step, totals.df[1]

    def ended(self, log_lam: Array) -> tuple[Array, Array]:
        """log lam, which is infinite at the upper bound, and whether it is at either."""
        is_stiff = log_lam >= self.range.upper - 1
        return jnp.where(is_stiff, jnp.inf, log_lam), is_stiff | (log_lam <= self.least + 1e-3)
