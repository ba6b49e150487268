"""A fit with a loss is the `Estimate` that `Estimator.step` leaves in place.

errors   e = sqrt(w) (y - f)
scale    the one that the loss picks: stated, or estimated from e
lam      stated; or the one that the criterion chooses for the pseudo-data
curve    f = the spline with the weights w * loss.factor(e / scale)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._backend.plan import Plan
from jaxspline._model import Design
from jaxspline._numerics.logs import floored_log
from jaxspline._robust.losses import Bisquare, Loss
from jaxspline._robust.sample import Estimate, Sample, only_if
from jaxspline._robust.smoothness import Smoothness
from jaxspline._robust.suspects import Screening


class Findings(NamedTuple):
    """What an estimator finds out about the rows before it starts. It has no derivative."""

    screening: Screening | None = None
    leaders: Array | None = None  # (sites,): see `MergedRows`


class Estimator:
    """The estimator for one series. Whatever differs between losses, it asks of the loss."""

    def __init__(
        self, plan: Plan, design: Design, y: Array, loss: Loss, known: Findings | None = None
    ) -> None:
        """`known` may hold the findings of an earlier estimator of the same series."""
        screening, leaders = known or Findings()
        self.loss = loss
        self.sample = Sample.of(plan, design, y)
        self.smoothness = None
        if self.sample.chooses_lam:
            series = self.sample.series
            self.smoothness = Smoothness(plan, series, design, loss._screens_outliers, leaders)
        self.scale = loss._scale(self.sample, screening)

    @property
    def findings(self) -> Findings:
        leaders = None if self.smoothness is None else self.smoothness.merged.leaders
        return Findings(self.scale.screening, leaders)

    @property
    def start(self) -> Estimate:
        """The loss's first curve, and a scale that is wide enough to hold every point."""
        sample = self.sample
        fitted = self.loss._first_curve(sample)
        log_scale = floored_log(sample.largest(sample.y - fitted) + sample.largest(fitted))
        log_scale = jnp.maximum(log_scale, self.scale.log_least)
        if self.smoothness is not None:
            return Estimate(fitted, log_scale, jnp.ones_like(fitted), *self.smoothness.pilot())
        unused_df = jnp.zeros_like(log_scale)
        return Estimate(fitted, log_scale, jnp.ones_like(fitted), sample.stated_log_lam, unused_df)

    def step(
        self, estimate: Estimate, is_last: Array | bool = True, moves_lam: Array | bool = True
    ) -> Estimate:
        """Update the scale, then the weights, then lam, and then the curve."""
        estimate = self.scale.updated(estimate, is_last)
        factors, slope = self.factors(estimate, is_last)
        if (smoothness := self.smoothness) is None:
            estimate = estimate._replace(log_lam=self.sample.stated_log_lam)
            log_lam = estimate.log_lam
        else:
            pseudo = self.pseudo_data(estimate, factors, slope)
            unmoved = estimate.log_lam, estimate.df
            log_lam, df = only_if(moves_lam, lambda: smoothness.step(pseudo, unmoved[0]), unmoved)
            estimate = estimate._replace(log_lam=log_lam, df=df)
            log_lam += jnp.log(slope)
        return estimate._replace(fitted=self.sample.smoothed(self.sample.y, factors, log_lam))

    def factors(self, estimate: Estimate, is_last: Array | bool = True) -> tuple[Array, Array]:
        """The factors on the weights, and mean(psi'), where psi(u) = u factor(u)."""
        loss = self.loss

        def factor(u: Array) -> Array:
            if loss._convex_start is None:
                return loss._factor(u)
            return jnp.where(is_last, loss._factor(u), loss._convex_start._factor(u))

        u = self.sample.standardised(estimate)
        factors = factor(u)
        if self.scale.screening is not None and loss._rejects_beyond is not None:
            suspects, cleared = self.scale.screening
            # A suspect stays out until the last phase, and then counts if it is near the curve.
            strict = Bisquare(loss._rejects_beyond)._factor(u)
            factors = jnp.where(suspects, jnp.where(is_last, strict, 0), factors)
            factors = jnp.where(cleared, 1, factors)

        # Take psi' across a width of 1/2, because a kink in psi could leave no fixed point.
        u = jnp.clip(u, -1e3, 1e3)
        slopes = 2 * ((u + 0.25) * factor(u + 0.25) - (u - 0.25) * factor(u - 0.25))
        return factors, jnp.maximum(self.sample.series.mean(slopes), 1e-3)

    def pseudo_data(self, estimate: Estimate, factors: Array, slope: Array) -> Array:
        """The curve, plus each residual cut down to its pull on the curve."""
        return estimate.fitted + factors * (self.sample.y - estimate.fitted) / slope
