"""One series as a loss sees it, and an estimate of its curve and its scale."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan
from jaxspline._model import Design
from jaxspline._numerics.logs import safe_sqrt
from jaxspline._series.kernels import stated_log_lam
from jaxspline._series.series import Series
from jaxspline._solver.solve import Solver

_Result = TypeVar("_Result")


class Estimate(NamedTuple):
    """What each reweighting updates."""

    fitted: Array  # (sites,)
    log_scale: Array
    local: Array  # (sites,): the scale at each site, over that of the series; at least 1
    log_lam: Array
    df: Array  # at that lam, with the caller's weights


class Sample(NamedTuple):
    """Sorted, and in the caller's units. The arrays are (sites,), with 0 at a missing point."""

    series: Series  # with the caller's weights
    solver: Solver
    y: Array
    weights: Array
    root_weights: Array
    chooses_lam: bool
    stated_log_lam: Array  # unless a criterion chooses it
    is_too_sparse: Array  # for the stated period

    @classmethod
    def of(cls, plan: Plan, design: Design, y: Array) -> "Sample":
        series = Series.of(plan, design, y)
        sites = series.sites
        weights = series.weights if sites.weights is None else sites.weights
        weights = jnp.where(series.observed, weights, 0)
        y = jnp.where(series.observed & jnp.isfinite(sites.y), sites.y, 0)
        log_lam, is_too_sparse = stated_log_lam(series, design)
        return cls(
            series=series,
            solver=plan.solver,
            y=y,
            weights=weights,
            root_weights=safe_sqrt(weights),
            chooses_lam=plan.model.selection is not None,
            stated_log_lam=log_lam,
            is_too_sparse=is_too_sparse,
        )

    def smoothed(self, y: Array, factors: Array, log_lam: Array) -> Array:
        """The spline of these y at the observed sites, with these factors on the weights."""
        series = self.series.refilled(y, factors)
        values, _ = self.solver.values(series.system(log_lam), series.y)
        return jnp.where(series.observed, series.centre + series.scale * values, 0)

    def errors(self, estimate: Estimate) -> Array:
        return self.root_weights * (self.y - estimate.fitted)

    def standardised(self, estimate: Estimate) -> Array:
        """The errors over their local scale: the u that a loss takes."""
        return self.errors(estimate) * jnp.exp(-estimate.log_scale) / estimate.local

    def largest(self, values: Array) -> Array:
        """The largest size among the values, in the units of the errors."""
        return lax.stop_gradient(self.root_weights * abs(values)).max()

    def rounding(self, estimate: Estimate) -> tuple[Array, Array]:
        """How far rounding alone might move each error, and a lower bound on the mean of that.

        A tall peak costs digits only nearby. A level costs few, since the sweeps take it off.
        """
        root_weights, fitted = lax.stop_gradient((self.root_weights, estimate.fitted))
        has_weight = root_weights > 0
        count = jnp.maximum(self.series.count, 1)
        size = abs(fitted)
        highest = fitted.max(where=has_weight, initial=-jnp.inf)
        lowest = fitted.min(where=has_weight, initial=jnp.inf)
        spread = jnp.maximum(highest - lowest, 0)
        swept = jnp.minimum(size, spread) + jnp.minimum(size.sum(where=has_weight) / count, spread)
        at_sites = self.series.eps * root_weights * (2 * size + 16 * swept)
        return at_sites, 2 * self.series.eps * jnp.sum(root_weights * size) / count


def only_if(
    condition: Array | bool, function: Callable[[], _Result], otherwise: _Result
) -> _Result:
    """Run the function only if the condition holds. A Python bool compiles no branch."""
    if isinstance(condition, bool):
        return function() if condition else otherwise
    return lax.cond(condition, function, lambda: otherwise)
