"""Clean, measure and scale one series.

The spline does not depend on the units it is computed in, so no gradient passes through a scale.
Smoothness travels as log lam, in the caller's units, where lam itself could overflow.
"""

import copy
import math
from dataclasses import replace
from functools import cached_property, partial

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan
from jaxspline._backend.reductions import ANY, LEAST, MOST, SUM, Terms
from jaxspline._series.sites import Sites, as_scale, is_scale
from jaxspline._solver.system import System


class Series:
    """Sorted sites as the solver sees them. Bad values are replaced, and clear `valid`.

    Attributes:
        weights: Over their largest; 0 at a missing point.
        y: (y - centre) / scale; 0 at a missing point.
        anchored: Observed or pinned.
    """

    # Both are set by `with_merged_rows`.
    has_merged_rows: Array | bool = False
    hides_near_ties: Array | bool = False

    def __init__(self, plan: Plan, sites: Sites) -> None:
        self.plan = plan
        self.sites = sites
        self.order = plan.model.order
        self.eps = float(jnp.finfo(sites.x.dtype).eps)
        self.valid = sites.valid
        self.located = jnp.isfinite(sites.x)
        self.x = jnp.where(self.located, sites.x, 0)
        gaps = jnp.diff(self.x)
        if sites.remainder is not None:
            gaps = jnp.maximum(gaps + jnp.diff(sites.remainder), 0)
        self.gaps = jnp.pad(jnp.where(self.located[1:] & self.located[:-1], gaps, 0), (0, 1))
        self._scale_weights()
        self.observed = self.anchored = self.weights > 0
        for pinned, _ in sites.pins.values():
            self.anchored |= pinned
        self._scale_roughness()
        self._measure()
        self._scale_y(sites.y, self.total_weight)

    def _scale_weights(self) -> None:
        weights = self.sites.weights
        missing = self.sites.missing
        present = self.located if missing is None else self.located & ~missing
        self.log_heaviest = self.log_lightest = jnp.zeros((), self.x.dtype)
        if weights is None:
            self.weights = present.astype(self.x.dtype)
            return

        def terms(weight: Array, present: Array) -> Terms:
            usable = present & is_scale(weight)
            return {
                "bad": (ANY, (weight < 0) | jnp.isinf(weight) | jnp.isnan(weight) & present),
                "heaviest": (MOST, jnp.where(usable, weight, 0)),
                "lightest": (LEAST, jnp.where(usable, weight, jnp.inf)),
            }

        summary = self.plan.reductions.summarise(terms, weights, present)
        heaviest = as_scale(summary["heaviest"])
        self.valid &= ~summary["bad"]
        self.log_heaviest = jnp.log(heaviest)
        self.log_lightest = jnp.log(as_scale(summary["lightest"]))
        self.weights = jnp.where(present & is_scale(weights), weights, 0) / heaviest

    def _scale_roughness(self) -> None:
        self.softness = None
        roughness = self.sites.roughness
        self.log_softest = self.log_stiffest = jnp.zeros((), self.x.dtype)
        if roughness is not None:
            usable = is_scale(roughness)
            self.valid &= usable.all()
            softest = as_scale(roughness.min(where=usable, initial=jnp.inf))
            self.softness = 1 / (jnp.where(usable, roughness, softest) / softest)
            self.log_softest = jnp.log(softest)
            self.log_stiffest = self.log_softest - jnp.log(as_scale(self.softness.min()))

    def _measure(self) -> None:
        sites = self.sites
        summarise = self.plan.reductions.summarise

        def terms(x: Array, gap: Array, weight: Array, step: Array | None) -> Terms:
            step = gap if step is None else step
            return {
                "bad": (ANY, jnp.isinf(x)),
                "count": (SUM, (weight > 0).astype(jnp.int32)),
                "weight": (SUM, weight),
                "start": (LEAST, jnp.where(weight > 0, x, jnp.inf)),
                "end": (MOST, jnp.where(weight > 0, x, -jnp.inf)),
                "narrowest": (LEAST, jnp.where(is_scale(step), step, jnp.inf)),
                "widest": (MOST, gap),
            }

        def beyond(site: Array, x: Array, weight: Array) -> Terms:
            return {"next": (LEAST, jnp.where((weight > 0) & (x > site), x, jnp.inf))}

        # New points may lie as close to a site as they like: they ask for no more detail.
        steps = self._steps_between(self.anchored) if sites.is_extra is not None else None
        summary = summarise(terms, sites.x, self.gaps, self.weights, steps)
        site, start, end, widest = (summary[k] for k in ("start", "start", "end", "widest"))
        fewest = 1 if sites.cycle is not None else self.order
        for _ in range(fewest - 2):  # step to the last distinct site but one that is needed
            site = summarise(partial(beyond, site), sites.x, self.weights)["next"]
        self.enough = site < end if fewest > 1 else summary["count"] > 0
        if sites.pins:
            start, end = (self.x[position] for position in self.anchored_range())
        self.start, self.end = lax.stop_gradient((start, end))
        span = self.end - self.start
        self.closing_gap = None
        self.valid &= ~summary["bad"] & (span < jnp.inf)
        if sites.cycle is not None:
            self.closing_gap = jnp.maximum(sites.cycle - self.gaps.sum(), self.eps * sites.cycle)
            span = sites.cycle
            widest = jnp.maximum(widest, self.closing_gap)

        self.count = summary["count"].astype(self.x.dtype)
        self.total_weight = as_scale(summary["weight"])

        def logarithms(*lengths: Array) -> tuple[Array, ...]:
            span, narrowest, widest = (jnp.log(as_scale(length)) for length in lengths)
            spacing = span - jnp.log(jnp.maximum(self.count - 1, 1))
            return span, spacing, narrowest, jnp.maximum(widest, spacing)

        lengths = lax.stop_gradient((span, summary["narrowest"], widest))
        found = self.plan.loops.compound(logarithms)(*lengths)
        self.log_span, self.log_spacing, self.log_narrowest, self.log_widest = found

    def _scale_y(self, y: Array, total_weight: Array) -> None:
        """Centring keeps a large offset from costing digits in the sweeps."""

        def terms(y: Array, weight: Array) -> Terms:
            part = jnp.where(weight > 0, weight * share * y, 0)
            return {"mean": (SUM, part), "size": (SUM, jnp.where(jnp.isinf(y), jnp.inf, abs(part)))}

        share = 1 / total_weight
        summary = self.plan.reductions.summarise(terms, y, self.weights)
        finite = summary["size"] < jnp.inf
        self.valid &= finite
        self.centre = jnp.where(finite, summary["mean"], 0)
        self.scale = as_scale(summary["size"])
        clean = (self.weights > 0) & (abs(y) < jnp.inf)
        self.y = jnp.where(clean, (y - self.centre) * (1 / self.scale), 0)

    def with_merged_rows(
        self, y: Array, weights: Array, steps: Array, count: Array, spans_x: Array
    ) -> "Series":
        """With fewer observed rows, of the same total weight. The scales stay.

        `spans_x` says whether some of the rows that were merged had different x.
        """
        fewer = copy.copy(self)
        fewer.y = y
        fewer.weights = weights
        fewer.steps = steps
        fewer.count = count
        fewer.observed = weights > 0
        fewer.anchored = jnp.where(self.observed, fewer.observed, self.anchored)
        fewer.has_merged_rows = count < self.count
        fewer.hides_near_ties = spans_x
        return fewer

    def refilled(self, y: Array, factors: Array | None = None) -> "Series":
        """With other y, and with factors on the weights. The scales of x and the weights stay."""
        other = copy.copy(self)
        total = self.total_weight
        if factors is not None:
            other.weights = self.weights * factors
            sums = self.plan.reductions.summarise(lambda w: {"sum": (SUM, w)}, other.weights)
            total = as_scale(sums["sum"])
        other._scale_y(y, total)
        return other

    def mean(self, values: Array) -> Array:
        """The unweighted mean over the observed points."""
        total = jnp.where(self.observed, values, 0).sum(dtype=self.x.dtype)
        return total / jnp.maximum(self.count, 1)

    @property
    def force(self) -> Array:
        return self.weights * self.y

    @cached_property
    def steps(self) -> Array:
        """From each observed site back to the one before it; 0 elsewhere."""
        return self._steps_between(self.observed)

    def _steps_between(self, marked: Array) -> Array:
        return jnp.where(marked, self.distances_since(marked), 0)

    def distances_since(self, marked: Array) -> Array:
        """From each site back to the last marked one before it, or 0 if there is none."""
        latest = self.plan.reductions.latest
        remainder = self.sites.remainder
        previous = latest(marked, self.x, jnp.inf)
        distances = self.x - previous
        if remainder is not None:
            distances = jnp.maximum(distances + (remainder - latest(marked, remainder, 0)), 0)
        return jnp.where(previous < jnp.inf, distances, 0)

    def anchored_range(self) -> tuple[Array, Array]:
        """The positions of the first and the last such site."""
        positions = jnp.arange(len(self.x), dtype=jnp.int32)
        first = positions.min(where=self.anchored, initial=len(self.x) - 1)
        return first, positions.max(where=self.anchored, initial=0)

    def knots(self) -> Array:
        """x, in which unknown sites repeat the last known one."""
        last = jnp.arange(len(self.x), dtype=jnp.int32).max(where=self.located, initial=0)
        return jnp.where(self.located, self.x, self.x[last])

    def log_loss_scale(self) -> Array:
        """Takes a sum of weighted squares back to the caller's units."""
        return self.log_heaviest + 2 * jnp.log(self.scale)

    def log_lam_at(self, log_gap: Array, log_weight: Array) -> Array:
        """The lam that halves the shortest wave on sites of this spacing and weight."""
        return log_weight + (2 * self.order - 1) * log_gap - 2 * self.order * math.log(math.pi)

    def log_lam_of_last_detail(self) -> Array:
        """Well below this lam, the spline interpolates."""
        return self.log_lam_at(self.log_narrowest, self.log_lightest) - self.log_stiffest

    def log_lam_of_first_bend(self) -> Array:
        """Well above this lam, the spline is at its stiff limit."""
        log_total = self.log_heaviest + jnp.log(self.total_weight)
        return self.log_lam_at(self.log_span, log_total) - self.log_softest

    def log_lam_representable(self) -> Array:
        """Below this lam, the compliance of the widest interval would near overflow."""
        headroom = 0.8 * math.log(jnp.finfo(self.x.dtype).max)
        return (
            self.log_heaviest + (2 * self.order - 1) * self.log_widest - self.log_softest - headroom
        )

    def can_interpolate(self) -> Array:
        margin = math.log(self.eps) / 2
        return self.log_lam_representable() <= self.log_lam_of_last_detail() + margin

    def compliance_of_span(self, log_lam: Array) -> Array:
        """1 / lam, for the scaled weights, with the span as the unit of x. It cannot overflow."""
        log_lam = jnp.maximum(log_lam, self.log_lam_of_last_detail() + math.log(self.eps / 8))
        log_unit = self.log_heaviest - self.log_softest + (2 * self.order - 1) * self.log_span
        return jnp.exp(jnp.minimum(log_unit - log_lam, 0.8 * math.log(jnp.finfo(self.x.dtype).max)))

    def system(self, log_lam: Array) -> System:
        """The scaled problem. Its unit of x is the width over which the spline averages.

        That keeps the factor's entries near 1 at any lam, n and degree, which float32 needs.
        """
        log_lam, unit, per_unit = self.plan.loops.compound(self._scaled)(log_lam)
        system = System(self.order, self.weights, self.gaps, log_lam, per_unit, self.softness)
        return self._constrained(system, unit) if self.plan.model.is_constrained else system

    def _scaled(self, log_lam: Array) -> tuple[Array, Array, Array]:
        negligible = self.log_lam_of_last_detail() + math.log(self.eps / 8)
        least = jnp.maximum(negligible, self.log_lam_representable())  # it stands in for lam = 0
        log_lam = jnp.where(log_lam >= least, log_lam, least)
        if self.plan.model.is_constrained:  # a spline that cannot bend at all would break them
            most = self.log_lam_of_first_bend() - math.log(self.eps)
            log_lam = jnp.where(log_lam <= most, log_lam, most)
        log_lam += self.log_softest - self.log_heaviest
        log_density = jnp.log(self.total_weight) - self.log_span
        log_width = lax.stop_gradient(log_lam - log_density) / (2 * self.order)
        width = jnp.exp(jnp.clip(log_width, self.log_spacing, self.log_span))
        unit = lax.reduce_precision(width, jnp.finfo(width.dtype).nexp, 0)  # a power of 2: exact
        return (
            log_lam - (2 * self.order - 1) * jnp.log(unit),
            lax.stop_gradient(unit),
            lax.stop_gradient(1 / unit),
        )

    def _constrained(self, system: System, unit: Array) -> System:
        pins = {}
        gaps = self.gaps
        closing_gap = self.closing_gap
        for nu, (pinned, value) in self.sites.pins.items():
            value = (value if nu else value - self.centre) / self.scale
            for _ in range(nu):
                value = value * unit
            pins[nu] = pinned.astype(unit.dtype), jnp.where(pinned, value, 0)
        if self.plan.task.moves_sites:
            # Beside a rigid weight, the derivative in an empty interval is a difference of two huge
            # numbers. Opening it a little changes that derivative far less than they would.
            least = math.sqrt(self.eps) * jnp.exp(self.log_spacing)
            if self.order - 1 in pins:
                pinned = self.sites.pins[self.order - 1][0]
                gaps += lax.stop_gradient(
                    jnp.where(pinned | jnp.roll(pinned, -1), jnp.maximum(least - gaps, 0), 0)
                )
            if closing_gap is not None:
                closing_gap += lax.stop_gradient(jnp.maximum(least - closing_gap, 0))
        widest = jnp.exp(self.log_widest)
        return replace(system, gaps=gaps, pins=pins, closing_gap=closing_gap, widest_gap=widest)
