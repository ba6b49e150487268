"""One series, sorted, cleaned and scaled, and the `System` that it gives for any lam.

The spline does not depend on the units it is computed in, so no gradient passes through a scale.
Smoothness travels as log lam, in the caller's units, where lam itself could overflow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan
from jaxspline._backend.reductions import Reductions
from jaxspline._model import Design, Model
from jaxspline._series import scaling
from jaxspline._series.sites import Sites, as_scale, sort_sites
from jaxspline._solver.system import System
from jaxspline._status import Fault


@dataclass(frozen=True, eq=False)
class Series:
    """Sorted sites as the solver sees them. Bad values have been replaced, and fail a check."""

    model: Model
    sites: Sites  # before they were cleaned and scaled
    checks: dict[Fault, Array | bool]  # whether each part of the input is free of its fault
    enough: Array  # distinct sites are observed for the polynomial that goes unpenalised

    # Each of these has the shape (sites,).
    x: Array  # 0 where it is not `located`
    y: Array  # (y - centre) / scale; 0 at a missing point
    weights: Array  # over the heaviest; 0 at a missing point
    gaps: Array  # to the next site; 0 at the last
    steps: Array  # from each observed site back to the one before it; 0 elsewhere
    softness: Array | None  # the least roughness, over that of the interval to the right
    located: Array  # x is finite
    observed: Array  # the weight is positive
    anchored: Array  # observed or pinned

    # These are scalars.
    centre: Array
    scale: Array
    count: Array  # of the observed points
    total_weight: Array
    start: Array  # the first anchored x
    end: Array
    closing_gap: Array | None  # on a cycle, from the last site around to the first

    # So are these logarithms: of weights, of roughness, and of lengths along x.
    log_heaviest: Array
    log_lightest: Array
    log_softest: Array
    log_stiffest: Array
    log_span: Array
    log_spacing: Array  # the span over the number of steps
    log_narrowest: Array
    log_widest: Array

    # All that a series needs of the `Plan`.
    reductions: Reductions
    compound: Callable[[Callable], Callable]
    moves_sites: bool  # a derivative in x is being taken

    has_merged_rows: Array | bool = False
    hides_near_ties: Array | bool = False  # some of the rows that were merged had different x

    @classmethod
    def of(cls, plan: Plan, design: Design, y: Array) -> "Series":
        """`design` has been through `with_all_sites`."""
        sites = sort_sites(plan, design, y)
        reductions = plan.reductions
        weights = scaling.scaled_weights(reductions, sites)
        roughness = scaling.scaled_roughness(sites)
        observed = weights.scaled > 0
        anchored = observed
        for pinned, _ in sites.pins.values():
            anchored |= pinned
        extent = scaling.measure(plan, sites, weights.scaled, anchored)
        values = scaling.scaled_y(reductions, sites.y, weights.scaled, extent.total_weight)
        return cls(
            model=plan.model,
            sites=sites,
            checks={
                Fault.WEIGHTS: weights.valid,
                Fault.ROUGHNESS: roughness.valid,
                Fault.X: extent.valid,
                Fault.Y: values.valid,
                **sites.checks,
            },
            enough=extent.enough,
            x=sites.finite_x,
            y=values.scaled,
            weights=weights.scaled,
            gaps=extent.gaps,
            steps=scaling.steps_between(reductions, sites, observed),
            softness=roughness.softness,
            located=sites.located,
            observed=observed,
            anchored=anchored,
            centre=values.centre,
            scale=values.scale,
            count=extent.observed_count,
            total_weight=extent.total_weight,
            start=extent.start,
            end=extent.end,
            closing_gap=extent.closing_gap,
            log_heaviest=weights.log_heaviest,
            log_lightest=weights.log_lightest,
            log_softest=roughness.log_softest,
            log_stiffest=roughness.log_stiffest,
            log_span=extent.log_span,
            log_spacing=extent.log_spacing,
            log_narrowest=extent.log_narrowest,
            log_widest=extent.log_widest,
            reductions=reductions,
            compound=plan.loops.compound,
            moves_sites=plan.task.moves_sites,
        )

    @property
    def valid(self) -> Array:
        return reduce(jnp.logical_and, self.checks.values(), jnp.bool(True))

    @property
    def order(self) -> int:
        return self.model.order

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.x.dtype).eps)

    def with_merged_rows(
        self, y: Array, weights: Array, steps: Array, count: Array, spans_x: Array
    ) -> "Series":
        """With fewer observed rows, of the same total weight. The scales stay.

        `spans_x` says whether some of the rows that were merged had different x.
        """
        observed = weights > 0
        return replace(
            self,
            y=y,
            weights=weights,
            steps=steps,
            count=count,
            observed=observed,
            anchored=jnp.where(self.observed, observed, self.anchored),
            has_merged_rows=count < self.count,
            hides_near_ties=spans_x,
        )

    def refilled(self, y: Array, factors: Array | None = None) -> "Series":
        """With other y, and with factors on the weights. The scales of x and the weights stay."""
        weights = self.weights if factors is None else self.weights * factors
        total_weight = self.total_weight if factors is None else as_scale(weights.sum())
        values = scaling.scaled_y(self.reductions, y, weights, total_weight)
        return replace(
            self, weights=weights, y=values.scaled, centre=values.centre, scale=values.scale
        )

    def mean(self, values: Array) -> Array:
        """The unweighted mean over the observed points."""
        total = jnp.where(self.observed, values, 0).sum(dtype=self.x.dtype)
        return total / jnp.maximum(self.count, 1)

    @property
    def force(self) -> Array:
        return self.weights * self.y

    def anchored_range(self) -> tuple[Array, Array]:
        """The positions of the first and the last anchored site."""
        return scaling.first_and_last(self.anchored)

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
        log_lam, unit, per_unit = self.compound(self._scaled)(log_lam)
        system = System(self.order, self.weights, self.gaps, log_lam, per_unit, self.softness)
        return self._constrained(system, unit) if self.model.is_constrained else system

    def _scaled(self, log_lam: Array) -> tuple[Array, Array, Array]:
        negligible = self.log_lam_of_last_detail() + math.log(self.eps / 8)
        least = jnp.maximum(negligible, self.log_lam_representable())  # it stands in for lam = 0
        log_lam = jnp.where(log_lam >= least, log_lam, least)
        if self.model.is_constrained:  # a spline that cannot bend could not meet its constraints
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
        if self.moves_sites:
            # Open each interval of length 0 beside a pin a little. Otherwise the derivative in its
            # length is a difference of two huge numbers, and loses far more to rounding.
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
