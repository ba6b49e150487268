"""Sort, clean and scale one series.

The spline does not depend on the units it is computed in, so no gradient passes through a scale.
Smoothness travels as log lam, in the caller's units, where lam itself could overflow.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.system import System
from jaxspline._series.ordering import Ordering
from jaxspline._status import Status


class Design(NamedTuple):
    """Everything but y, as the caller gave it."""

    x: Array
    weights: Array | None = None
    roughness: Array | None = None
    log_lam: Array | None = None


class Observations(NamedTuple):
    """Sorted y as centre + scale * standard, with 0 where it is missing."""

    standard: Array
    centre: Array
    scale: Array
    valid: Array


class Grid:
    """The sites of one series in increasing order. Bad values are replaced, and clear `valid`."""

    def __init__(self, design: Design, missing: Array | None, order: int) -> None:
        self.order, self.ordering = order, Ordering.of(design.x)
        x, weights, missing = self.ordering.sort((design.x, design.weights, missing))
        self.located = jnp.isfinite(x)
        self.x = jnp.where(self.located, x, 0)
        self.observed = self.located if missing is None else self.located & ~missing
        self.valid = ~jnp.isinf(x).any()
        self._scale_weights(weights)
        self._scale_roughness(design.roughness)
        self._measure_gaps()

    def _scale_weights(self, weights: Array | None) -> None:
        dtype = self.x.dtype
        self.log_heaviest = self.log_lightest = jnp.zeros((), dtype)
        if weights is None:
            self.weights = self.observed.astype(dtype)
        else:
            self.valid &= ~jnp.any(
                (weights < 0) | jnp.isinf(weights) | jnp.isnan(weights) & self.observed
            )
            weights = jnp.where(self.observed & (weights > 0) & (weights < jnp.inf), weights, 0)
            heaviest = _as_scale(weights.max())
            self.weights = weights / heaviest
            self.observed = self.weights > 0
            self.log_heaviest = jnp.log(heaviest)
            self.log_lightest = jnp.log(
                _as_scale(weights.min(where=self.observed, initial=jnp.inf))
            )
        self.count = self.observed.sum(dtype=jnp.int32).astype(dtype)
        self.total_weight = self.count if weights is None else self.weights.sum()

    def _scale_roughness(self, roughness: Array | None) -> None:
        self.softness = None
        self.log_softest = self.log_stiffest = jnp.zeros((), self.x.dtype)
        if roughness is not None and roughness.size:
            usable = (roughness > 0) & (roughness < jnp.inf)
            self.valid &= jnp.all(usable | ~self.located[1:])
            usable &= self.located[1:]
            softest = _as_scale(roughness.min(where=usable, initial=jnp.inf))
            softness = 1 / (jnp.where(usable, roughness, softest) / softest)
            self.softness = jnp.pad(softness, (0, 1), mode="edge")
            self.log_softest = jnp.log(softest)
            self.log_stiffest = self.log_softest - jnp.log(_as_scale(softness.min()))

    def _measure_gaps(self) -> None:
        gaps = jnp.where(self.located[1:] & self.located[:-1], jnp.diff(self.x), 0)
        self.gaps = jnp.pad(gaps, (0, 1))
        n = len(self.x)
        positions = jnp.arange(n, dtype=jnp.int32)
        self.first = positions.min(where=self.observed, initial=n - 1)
        self.last = positions.max(where=self.observed, initial=0)
        site = self.first
        for _ in range(self.order - 2):  # step to the last distinct site but one that is needed
            site = positions.min(where=self.observed & (self.x > self.x[site]), initial=self.last)
        self.enough = (self.count > 0) & ((self.x[site] < self.x[self.last]) | (self.order == 1))
        span = self.x[self.last] - self.x[self.first]
        self.valid &= jnp.isfinite(span)
        self.log_span = jnp.log(_as_scale(span))
        self.log_spacing = self.log_span - jnp.log(jnp.maximum(self.count - 1, 1))

    def standardise(self, y: Array) -> Observations:
        """Centring keeps a large offset from costing digits in the sweeps."""
        y = self.ordering.sort(y)
        valid = self.valid & ~jnp.isinf(y).any()
        y = jnp.where(self.observed & jnp.isfinite(y), y, 0)
        shares = lax.stop_gradient(self.weights / _as_scale(self.total_weight))
        centre, scale = lax.stop_gradient(jnp.sum(shares * y)), _as_scale(jnp.sum(shares * abs(y)))
        standard = jnp.where(self.observed, (y - centre) * (1 / scale), 0)
        return Observations(standard, centre, scale, valid)

    def status(self, valid: Array) -> Array:
        complete = jnp.where(self.enough, Status.OK.value, Status.TOO_FEW_POINTS.value)
        return jnp.where(valid, complete, Status.INVALID_INPUT.value).astype(jnp.int32)

    def log_mean_weight(self) -> Array:
        mean = self.total_weight / jnp.maximum(self.count, 1)
        return self.log_heaviest + jnp.log(jnp.where(self.count > 0, mean, 1))

    def log_loss_scale(self, y: Observations) -> Array:
        """Takes a sum of weighted squares back to the caller's units."""
        return self.log_heaviest + 2 * jnp.log(y.scale)

    def log_lam_at(self, log_gap: Array, log_weight: Array) -> Array:
        """The lam that halves the shortest wave on sites of this spacing and weight."""
        return log_weight + (2 * self.order - 1) * log_gap - 2 * self.order * math.log(math.pi)

    def log_lam_of_last_detail(self) -> Array:
        """Well below this lam, the spline interpolates."""
        narrowest = _as_scale(self.gaps.min(where=self.gaps > 0, initial=jnp.inf))
        return self.log_lam_at(jnp.log(narrowest), self.log_lightest) - self.log_stiffest

    def log_lam_representable(self) -> Array:
        """Below this lam, the compliance of the widest interval would near overflow."""
        log_widest = jnp.maximum(jnp.log(_as_scale(self.gaps.max())), self.log_spacing)
        headroom = 0.8 * math.log(jnp.finfo(self.x.dtype).max)
        return self.log_heaviest + (2 * self.order - 1) * log_widest - self.log_softest - headroom

    def log_lam_interpolating(self) -> Array:
        """The lam that stands in for 0: its fit differs from the interpolant by less than rounding."""
        return self.log_lam_of_last_detail() + math.log(jnp.finfo(self.x.dtype).eps / 8)

    def system(self, log_lam: Array) -> tuple[System, Array]:
        """The scaled problem, and the log of its unit of x.

        The unit is the width over which the spline averages. That keeps the factor's entries near
        1 at any lam, n and degree, which float32 needs.
        """
        least = jnp.maximum(self.log_lam_interpolating(), self.log_lam_representable())
        log_lam = jnp.where(log_lam >= least, log_lam, least) + self.log_softest - self.log_heaviest
        log_density = jnp.log(_as_scale(self.total_weight)) - self.log_span
        log_width = lax.stop_gradient(log_lam - log_density) / (2 * self.order)
        log_unit = jnp.clip(log_width, self.log_spacing, self.log_span)
        scaled = log_lam - (2 * self.order - 1) * log_unit
        return System(self.weights, self.gaps * jnp.exp(-log_unit), self.softness, scaled), log_unit

    def knots(self) -> Array:
        """Sorted x, in which unknown sites repeat the last known one."""
        last = self.x.max(where=self.located, initial=-jnp.inf)
        return jnp.where(self.located, self.x, jnp.where(self.located.any(), last, 0))


def _as_scale(value: Array) -> Array:
    """A positive, finite constant to divide by."""
    value = lax.stop_gradient(value)
    return jnp.where((value > 0) & (value < jnp.inf), value, 1)
