"""The problem that the sweeps solve, in scaled units."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._solver.factor import Bend, Factor, Leftover
from jaxspline._solver.links import rigid_link, rigid_weight


class Site(NamedTuple):
    """A site and the interval to its right: one of them, or all of them as arrays."""

    weight: Array
    force: Any  # weight * y
    gap: Array
    softness: Array | None  # 1 / roughness
    pins: dict[int, tuple[Array, Array]]  # by derivative: 1 where it is pinned, and its value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """Everything but y. The last gap is 0, and a missing point has weight 0.

    On a cycle, the sweeps start from the middle of the interval that closes it. Their factors carry
    the state there as m more unknowns.
    """

    order: int = field(metadata={"static": True})
    weights: Array  # (sites,)
    gaps: Array  # (sites,)
    log_lam: Array
    per_unit: Array  # multiplies the gaps, which costs less inside the loops than before them
    softness: Array | None = None  # (sites,)
    pins: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    closing_gap: Array | None = None
    widest_gap: Array | None = None  # needed with pins or a cycle

    def sites(self, force: Any) -> Site:
        return Site(self.weights, force, self.gaps, self.softness, self.pins)

    def stepper(self) -> "Stepper":
        compliance = jnp.exp(-self.log_lam)
        stepper = Stepper(self.order, self.per_unit, compliance, None)
        if self.widest_gap is None:
            return stepper
        return stepper._replace(pin_weight=stepper.rigid_weight(self.widest_gap))

    @property
    def is_constrained(self) -> bool:
        return bool(self.pins) or self.closing_gap is not None

    def ends(self) -> tuple[Factor, Factor]:
        """What is known left of the first site, and (mirrored) right of the last."""
        if self.closing_gap is None:
            return (Factor.empty(self.order, self.gaps[0]),) * 2
        stepper = self.stepper()
        link = rigid_link(stepper.pin_weight, self.order)
        half = self.closing_gap / 2
        return stepper.carry(link, half), stepper.carry(link.mirror(), half)


class Stepper(NamedTuple):
    """The two moves of a sweep: take in a site, and cross the interval beside it."""

    order: int
    per_unit: Array
    compliance: Array  # 1 / lam
    pin_weight: Any

    def observe(
        self, factor: Factor, site: Site, mirrored: bool = False
    ) -> tuple[Factor, Leftover]:
        for nu, (pinned, value) in site.pins.items():
            weight = pinned * self.pin_weight
            factor, _ = factor.observe(
                weight, weight * (-value if mirrored and nu % 2 else value), nu
            )
        return factor.observe(site.weight, site.force)

    def compliance_at(self, site: Site) -> Array:
        return self.compliance if site.softness is None else self.compliance * site.softness

    def advance(self, factor: Factor, site: Site) -> tuple[Factor, list[Bend]]:
        return factor.advance(site.gap * self.per_unit, self.compliance_at(site), self.order)

    def carry(self, factor: Factor, distance: Array) -> Factor:
        """Across a stretch with no data and no roughness."""
        return factor.advance(distance * self.per_unit, self.compliance, self.order)[0]

    def rightward(self, left: Factor, site: Site) -> tuple[Factor, Factor]:
        """One step of a scan. It keeps the factor that leaves the site out."""
        return self.advance(self.observe(left, site)[0], site)[0], left

    def leftward(self, seen: Factor, site: Site) -> tuple[Factor, Factor]:
        """The same from the right, on mirrored factors."""
        right, _ = self.advance(seen, site)
        return self.observe(right, site, mirrored=True)[0], right

    def rigid_weight(self, widest_gap: Array) -> Array:
        gap = widest_gap * self.per_unit
        return rigid_weight(self.compliance * jnp.maximum(gap, gap ** (2 * self.order - 1)))
