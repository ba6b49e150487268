"""Sort, clean and scale one series.

The spline does not depend on the units it is computed in, so no gradient passes through a scale.
Smoothness travels as log lam, in the caller's units, where lam itself could overflow.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.system import Site, System
from jaxspline._batching.columns import Column, elementwise, pairwise
from jaxspline._batching.ordering import Ordering
from jaxspline._batching.program import Plan
from jaxspline._batching.reductions import ANY, LEAST, MOST, SUM, Terms, summarise
from jaxspline._series.observations import Observations
from jaxspline._status import Status


class Design(NamedTuple):
    """Everything but y, as the caller gave it."""

    x: Array
    weights: Array | None = None
    roughness: Array | None = None
    log_lam: Array | None = None


class Grid:
    """The sites of one series in increasing order. Bad values are replaced, and clear `valid`."""

    def __init__(
        self, plan: Plan, design: Design, missing: Array | None, order: int, in_parts: bool = False
    ) -> None:
        """With `in_parts`, measuring the series stores no array of its length."""
        self.plan, self.order = plan, order
        self._summarise = partial(summarise, plan, in_parts=in_parts)
        self.ordering = Ordering.of(design.x) if plan.ordering is None else plan.ordering
        x, weights, missing = self.ordering.sort(design.x, design.weights, missing)
        located = elementwise(jnp.isfinite, x)
        present = located if missing is None else elementwise(lambda a, b: a & ~b, located, missing)
        self.located = located.whole
        self.x = jnp.where(self.located, x.whole, 0)
        self.valid = jnp.bool(True)
        self._gaps = pairwise(_gap, x)
        self._weights = self._scale_weights(weights, present)
        self.gaps, self.weights = self._gaps.whole, self._weights.whole
        self.observed = self.weights > 0
        self._scale_roughness(design.roughness)
        self._measure(x)

    def _scale_weights(self, weights: Column | None, present: Column) -> Column:
        self.log_heaviest = self.log_lightest = jnp.zeros((), self.x.dtype)
        if weights is None:
            return elementwise(lambda present: present.astype(self.x.dtype), present)

        def terms(weight: Array, present: Array) -> Terms:
            usable = present & _is_scale(weight)
            return {
                "bad": (ANY, (weight < 0) | jnp.isinf(weight) | jnp.isnan(weight) & present),
                "heaviest": (MOST, jnp.where(usable, weight, 0)),
                "lightest": (LEAST, jnp.where(usable, weight, jnp.inf)),
            }

        def scaled(weight: Array, present: Array) -> Array:
            return jnp.where(present & _is_scale(weight), weight, 0) / heaviest

        summary = self._summarise(terms, weights, present)
        heaviest = _as_scale(summary["heaviest"])
        self.valid &= ~summary["bad"]
        self.log_heaviest = jnp.log(heaviest)
        self.log_lightest = jnp.log(_as_scale(summary["lightest"]))
        return elementwise(scaled, weights, present)

    def _scale_roughness(self, roughness: Array | None) -> None:
        self.softness = None
        self.log_softest = self.log_stiffest = jnp.zeros((), self.x.dtype)
        if roughness is not None and roughness.size:
            usable = _is_scale(roughness)
            self.valid &= jnp.all(usable | ~self.located[1:])
            usable &= self.located[1:]
            softest = _as_scale(roughness.min(where=usable, initial=jnp.inf))
            softness = 1 / (jnp.where(usable, roughness, softest) / softest)
            self.softness = jnp.pad(softness, (0, 1), mode="edge")
            self.log_softest = jnp.log(softest)
            self.log_stiffest = self.log_softest - jnp.log(_as_scale(softness.min()))

    def _measure(self, x: Column) -> None:
        def terms(x: Array, gap: Array, weight: Array) -> Terms:
            return {
                "bad": (ANY, jnp.isinf(x)),
                "count": (SUM, (weight > 0).astype(jnp.int32)),
                "weight": (SUM, weight),
                "start": (LEAST, jnp.where(weight > 0, x, jnp.inf)),
                "end": (MOST, jnp.where(weight > 0, x, -jnp.inf)),
                "narrowest": (LEAST, jnp.where(gap > 0, gap, jnp.inf)),
                "widest": (MOST, gap),
            }

        def beyond(site: Array, x: Array, weight: Array) -> Terms:
            return {"next": (LEAST, jnp.where((weight > 0) & (x > site), x, jnp.inf))}

        summary = self._summarise(terms, x, self._gaps, self._weights)
        site, span = summary["start"], summary["end"] - summary["start"]
        for _ in range(self.order - 2):  # step to the last distinct site but one that is needed
            site = self._summarise(partial(beyond, site), x, self._weights)["next"]
        self.enough = site < summary["end"] if self.order > 1 else summary["count"] > 0
        self.valid &= ~summary["bad"] & (span < jnp.inf)
        self.count = summary["count"].astype(self.x.dtype)
        self.total_weight = _as_scale(summary["weight"])
        self.log_span = jnp.log(_as_scale(span))
        self.log_spacing = self.log_span - jnp.log(jnp.maximum(self.count - 1, 1))
        self.log_narrowest = jnp.log(_as_scale(summary["narrowest"]))
        self.log_widest = jnp.maximum(jnp.log(_as_scale(summary["widest"])), self.log_spacing)

    def observed_range(self) -> tuple[Array, Array]:
        """The positions of the first and the last observed site."""
        positions = jnp.arange(len(self.x), dtype=jnp.int32)
        first = positions.min(where=self.observed, initial=len(self.x) - 1)
        return first, positions.max(where=self.observed, initial=0)

    def standardise(self, y: Array) -> Observations:
        """Centring keeps a large offset from costing digits in the sweeps."""

        def terms(y: Array, weight: Array) -> Terms:
            part = jnp.where(weight > 0, weight * share * y, 0)
            return {"mean": (SUM, part), "size": (SUM, jnp.where(jnp.isinf(y), jnp.inf, abs(part)))}

        (column,), share = self.ordering.sort(y), 1 / self.total_weight
        summary = self._summarise(terms, column, self._weights)
        finite = summary["size"] < jnp.inf
        centre, scale = jnp.where(finite, summary["mean"], 0), _as_scale(summary["size"])
        return Observations(column, self.weights, centre, scale, self.valid & finite)

    def sites_from(self, y: Observations, start: Array, size: int) -> Site:
        """A part of what the solver sees, which needs no array as long as the series."""
        weight, softness = self._weights.part(start, size), self.softness
        if softness is not None:
            softness = softness.at[start + jnp.arange(size, dtype=start.dtype)].get(mode="clip")
        force = y.loader()(weight, y.column.part(start, size))
        return Site(weight, force, self._gaps.part(start, size), softness)

    def status(self, valid: Array) -> Array:
        complete = jnp.where(self.enough, Status.OK.value, Status.TOO_FEW_POINTS.value)
        return jnp.where(valid, complete, Status.INVALID_INPUT.value).astype(jnp.int32)

    def log_mean_weight(self) -> Array:
        mean = self.weights.sum() / jnp.maximum(self.count, 1)
        return self.log_heaviest + jnp.log(jnp.where(self.count > 0, mean, 1))

    def log_loss_scale(self, y: Observations) -> Array:
        """Takes a sum of weighted squares back to the caller's units."""
        return self.log_heaviest + 2 * jnp.log(y.scale)

    def log_lam_at(self, log_gap: Array, log_weight: Array) -> Array:
        """The lam that halves the shortest wave on sites of this spacing and weight."""
        return log_weight + (2 * self.order - 1) * log_gap - 2 * self.order * math.log(math.pi)

    def log_lam_of_last_detail(self) -> Array:
        """Well below this lam, the spline interpolates."""
        return self.log_lam_at(self.log_narrowest, self.log_lightest) - self.log_stiffest

    def log_lam_representable(self) -> Array:
        """Below this lam, the compliance of the widest interval would near overflow."""
        headroom = 0.8 * math.log(jnp.finfo(self.x.dtype).max)
        return (
            self.log_heaviest + (2 * self.order - 1) * self.log_widest - self.log_softest - headroom
        )

    def can_interpolate(self) -> Array:
        margin = math.log(jnp.finfo(self.x.dtype).eps) / 2
        return self.log_lam_representable() <= self.log_lam_of_last_detail() + margin

    def system(self, log_lam: Array) -> tuple[System, Array]:
        """The scaled problem, and its unit of x.

        The unit is the width over which the spline averages. That keeps the factor's entries near
        1 at any lam, n and degree, which float32 needs.
        """
        negligible = self.log_lam_of_last_detail() + math.log(jnp.finfo(self.x.dtype).eps / 8)
        least = jnp.maximum(negligible, self.log_lam_representable())  # it stands in for lam = 0
        log_lam = jnp.where(log_lam >= least, log_lam, least) + self.log_softest - self.log_heaviest
        log_density = jnp.log(self.total_weight) - self.log_span
        log_width = lax.stop_gradient(log_lam - log_density) / (2 * self.order)
        width = jnp.exp(jnp.clip(log_width, self.log_spacing, self.log_span))
        unit = lax.reduce_precision(width, jnp.finfo(width.dtype).nexp, 0)  # a power of 2: exact
        scaled = log_lam - (2 * self.order - 1) * jnp.log(unit)
        return System(self.weights, self.gaps, self.softness, scaled, 1 / unit), unit

    def knots(self) -> Array:
        """Sorted x, in which unknown sites repeat the last known one."""
        last = self.x.max(where=self.located, initial=-jnp.inf)
        return jnp.where(self.located, self.x, jnp.where(self.located.any(), last, 0))


def _gap(x: Array, following: Array) -> Array:
    known = jnp.isfinite(x) & jnp.isfinite(following)
    return jnp.where(known, following, 0) - jnp.where(known, x, 0)


def _is_scale(value: Array) -> Array:
    return (value > 0) & (value < jnp.inf)


def _as_scale(value: Array) -> Array:
    """A positive, finite constant to divide by."""
    value = lax.stop_gradient(value)
    return jnp.where(_is_scale(value), value, 1)
