"""A fit with a loss is the `Estimate` that `Estimator.step` leaves in place.

errors   e = sqrt(w) (y - f)
scale    stated; or the larger of the M-scale of e and a local scale
lam      stated; or the one that the criterion chooses for the pseudo-data
curve    f = the spline with the weights w * loss.factor(e / scale)
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan
from jaxspline._model import Design
from jaxspline._numerics.logs import floored_log, safe_sqrt
from jaxspline._robust import scale as scales
from jaxspline._robust.losses import Baseline, Bisquare, Expectile, Huber, Loss, estimates_scale
from jaxspline._robust.smoothness import Smoothness
from jaxspline._robust.suspects import Screening, screen
from jaxspline._selection.objectives import totals_at
from jaxspline._series.kernels import stated_log_lam
from jaxspline._series.series import Series
from jaxspline._series.sites import sort_sites


class Estimate(NamedTuple):
    fitted: Array
    log_scale: Array
    local: Array  # the scale at each site, over that of the series; at least 1
    log_lam: Array
    df: Array  # at that lam, with the caller's weights


class Findings(NamedTuple):
    """What an estimator finds out about the rows before it starts. It has no derivative."""

    screening: Screening | None = None
    leaders: Array | None = None  # of rows that were recorded twice


class Estimator:
    """For one series, sorted, in the caller's units."""

    def __init__(
        self, plan: Plan, design: Design, y: Array, loss: Loss, known: Findings | None = None
    ) -> None:
        """`known` may hold the findings of an earlier estimator of the same series."""
        screening, leaders = known or Findings()
        self.prior = prior = Series(plan, sort_sites(plan, design, y))
        self.loss = loss
        self.design = design
        sites = prior.sites
        given = prior.weights if sites.weights is None else sites.weights
        self.weights = jnp.where(prior.observed, given, 0)
        self.root_weights = safe_sqrt(self.weights)
        self.y = jnp.where(prior.observed & jnp.isfinite(sites.y), sites.y, 0)

        self.smoothness = None
        self.stated_df = None
        if plan.model.selection is not None:
            self.smoothness = Smoothness(prior, design, estimates_scale(loss), leaders)
        else:
            self.stated_lam, self.is_too_sparse = stated_log_lam(prior, design)
            if estimates_scale(loss):
                self.stated_df = totals_at("df", prior, None, self.stated_lam).df
        self.stated_scale = getattr(loss, "scale", None)
        if isinstance(loss, Expectile) and self.smoothness is None:
            self.stated_scale = jnp.ones_like(prior.count)  # nothing depends on it
        self.screening = screening
        self.least_at_ends: Array | float = 0.0
        if self.stated_scale is not None:
            self.least_scale = jnp.log(self.stated_scale)
        elif isinstance(loss, Baseline):
            self.least_scale = scales.log_rounding(prior)
        else:
            self.least_scale, typical_miss = scales.least_scale(prior, self.y, self.root_weights)
            if estimates_scale(loss):
                self.least_at_ends = scales.least_at_ends(prior, typical_miss)
                if screening is None:
                    self.screening = screen(prior, self.y, self.weights, typical_miss)

    @property
    def findings(self) -> Findings:
        leaders = None if self.smoothness is None else self.smoothness.merged.leaders
        return Findings(self.screening, leaders)

    @property
    def start(self) -> Estimate:
        """A level curve, and a scale that holds every point.

        A baseline starts at the data, so that its first step is the plain fit. From a level curve
        it would reject the high end of a slope for good.
        """
        fitted = jnp.full_like(self.y, self.prior.centre)
        if isinstance(self.loss, Baseline):
            fitted = self.y
        log_scale = floored_log(self.largest(self.y - fitted) + self.largest(fitted))
        log_scale = jnp.maximum(log_scale, self.least_scale)
        log_lam, df = (
            (self.stated_lam, log_scale * 0) if self.smoothness is None else self.smoothness.pilot()
        )
        return Estimate(fitted, log_scale, jnp.ones_like(fitted), log_lam, df)

    def step(self, state: Estimate, is_last: Any = True, moves_lam: Any = True) -> Estimate:
        """Before the last phase there is no local scale, and Huber stands in for the bisquare."""
        state = self._rescaled(state, is_last)
        factors, slope = self.factors(state, is_last)
        if self.smoothness is None:
            state = state._replace(log_lam=self.stated_lam)
            log_lam = self.stated_lam
        else:
            smoothness = self.smoothness
            pseudo = self.pseudo_data(state, factors, slope)
            log_lam, df = only_if(
                moves_lam, lambda: smoothness.step(pseudo, state.log_lam), state[3:]
            )
            state = state._replace(log_lam=log_lam, df=df)
            log_lam = log_lam + jnp.log(slope)
        series = self.prior.refilled(self.y, factors)
        values, _ = series.plan.solver.values(series.system(log_lam), series.y)
        fitted = series.centre + series.scale * values
        return state._replace(fitted=jnp.where(self.prior.observed, fitted, 0))

    def _rescaled(self, state: Estimate, is_last: Any) -> Estimate:
        if self.stated_scale is not None:
            return state._replace(log_scale=jnp.log(self.stated_scale), local=jnp.ones_like(self.y))
        prior = self.prior
        errors = self.errors(state)
        local = jnp.ones_like(self.y)
        if estimates_scale(self.loss):
            # A close fit must not shrink its own scale. This power is near tr((I - A)^2) / n.
            df = jnp.maximum(state.df if self.stated_df is None else self.stated_df, 1)
            errors /= jnp.maximum(1 - df / jnp.maximum(prior.count, 1), 0.01) ** 0.625
        next_scale = scales.scale_below if isinstance(self.loss, Baseline) else scales.m_scale
        rounding, least_rounding = self.rounding(state)
        least = jnp.maximum(self.least_scale, floored_log(least_rounding))
        log_scale = jnp.maximum(next_scale(prior, errors, state.log_scale), least)

        def local_scale() -> Array:
            earlier = state.local * jnp.exp(state.log_scale - log_scale)
            assert self.screening is not None
            trusted = prior.observed & ~self.screening.suspects
            variance = scales.local_variance(
                prior, trusted, errors * jnp.exp(-log_scale), earlier, df
            )
            return jnp.sqrt(jnp.maximum(variance, 1))

        if estimates_scale(self.loss):
            local = only_if(is_last, local_scale, local)
        if isinstance(self.loss, Baseline):
            local = self._above_the_bias(state, log_scale)
        least_local = jnp.maximum(2 * rounding, self.least_at_ends)
        local = jnp.maximum(local, least_local * jnp.exp(-log_scale))
        return state._replace(log_scale=log_scale, local=local)

    def _above_the_bias(self, state: Estimate, log_scale: Array) -> Array:
        """A step towards a baseline's local scale. Whole steps would make the ends swing.

        The floor of 1 comes after the step, so that it is reached and not only approached.
        """
        factors, _ = self.factors(state)
        bias = scales.bias_nearby(self.prior, state.fitted, factors, self.stated_lam)
        wanted = 2 * self.root_weights * bias * jnp.exp(-log_scale)
        return jnp.maximum(state.local + (wanted - state.local) / 4, 1)

    def errors(self, state: Estimate) -> Array:
        return self.root_weights * (self.y - state.fitted)

    def standardised(self, state: Estimate) -> Array:
        return self.errors(state) * jnp.exp(-state.log_scale) / state.local

    def factors(self, state: Estimate, is_last: Any = True) -> tuple[Array, Array]:
        """Those on the weights, and mean(psi'), where psi(u) = u factor(u)."""

        def factor(u: Array) -> Array:
            if not isinstance(self.loss, Bisquare):
                return self.loss._factor(u)
            return jnp.where(is_last, self.loss._factor(u), Huber()._factor(u))

        def slope(u: Array) -> Array:  # across a width, or a kink in psi could leave no fixed point
            u = jnp.clip(u, -1e3, 1e3)
            return 2 * ((u + 0.25) * factor(u + 0.25) - (u - 0.25) * factor(u - 0.25))

        u = self.standardised(state)
        factors = factor(u)
        if self.screening is not None:
            suspects, cleared = self.screening
            # A suspect stays out until the last phase, and then counts only if the others vouch.
            strict = self.loss if isinstance(self.loss, Bisquare) else Bisquare()
            factors = jnp.where(suspects, jnp.where(is_last, strict._factor(u), 0), factors)
            factors = jnp.where(cleared, 1, factors)
        return factors, jnp.maximum(self.prior.mean(slope(u)), 1e-3)

    def pseudo_data(self, state: Estimate, factors: Array, slope: Array) -> Array:
        return state.fitted + factors * (self.y - state.fitted) / slope

    def inflation(self, state: Estimate, factors: Array, slope: Array) -> Array:
        """Takes the noise variance of the last weighted fit to Huber's for the estimator.

        His is sum(psi^2) / (n - df) * mean(factor) / mean(psi')^2, which no outlier can raise far.
        """
        errors = self.errors(state) * jnp.exp(-state.log_scale)
        pulls = jnp.sum((factors * errors) ** 2)
        squares = jnp.sum(factors * errors * errors)
        total = jnp.where(self.prior.observed, factors, 0).sum()
        kept = jnp.sum(self.prior.observed & (factors > 0), dtype=factors.dtype)
        has_errors = squares > math.sqrt(jnp.finfo(squares.dtype).tiny)
        share = jnp.where(has_errors, pulls / jnp.where(has_errors, squares, 1), 1)
        return share * kept * total / (slope * jnp.maximum(self.prior.count, 1)) ** 2

    def largest(self, values: Array) -> Array:
        """In the units of the errors."""
        return lax.stop_gradient(self.root_weights * abs(values)).max()

    def rounding(self, state: Estimate) -> tuple[Array, Array]:
        """How far rounding alone might move each error, and the least of that on average.

        A tall peak costs digits only nearby. A level costs few, since the sweeps take it off.
        """
        root_weights, fitted = lax.stop_gradient((self.root_weights, state.fitted))
        counts = root_weights > 0
        count = jnp.maximum(self.prior.count, 1)
        size = abs(fitted)
        highest = fitted.max(where=counts, initial=-jnp.inf)
        lowest = fitted.min(where=counts, initial=jnp.inf)
        spread = jnp.maximum(highest - lowest, 0)
        swept = jnp.minimum(size, spread) + jnp.minimum(size.sum(where=counts) / count, spread)
        at_sites = self.prior.eps * root_weights * (2 * size + 16 * swept)
        return at_sites, 2 * self.prior.eps * jnp.sum(root_weights * size) / count


def only_if(condition: Any, function: Callable[[], Any], otherwise: Any) -> Any:
    if isinstance(condition, bool):
        return function() if condition else otherwise
    return lax.cond(condition, function, lambda: otherwise)
