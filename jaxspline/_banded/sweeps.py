"""Eliminate the system from both ends, so that each site meets all the data but its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxspline._banded import chunks
from jaxspline._banded.factor import Factor, Leftover
from jaxspline._banded.system import Schedule, Site, System, packed_scan


class Meeting(NamedTuple):
    """The two sweeps at a site. Neither factor has seen the site's own observation."""

    site: Site
    compliance: Array
    left: Factor
    right: Factor

    def posterior(self) -> tuple[Factor, Leftover]:
        """All the data. Absorbed last, the observation leaves weight w (1 - a) and force w r.

        Neither comes from a subtraction, so both stay accurate next to interpolation.
        """
        return self.left.merge(self.right).observe(self.site.weight, self.site.force)


def sweep(
    system: System, force: Array, order: int, schedule: Schedule, read: Callable[[Meeting], Any]
) -> Any:
    """`read` at every site. It must work elementwise."""
    compliance = system.compliance()

    def rightward(left: Factor, site: Site) -> tuple[Factor, Factor]:
        seen, _ = left.observe(site.weight, site.force)
        return seen.advance(site.gap, compliance(site), order)[0], left

    def leftward(seen: Factor, site: Site) -> tuple[Factor, Factor]:
        right, _ = seen.advance(site.gap, compliance(site), order)
        return right.observe(site.weight, site.force)[0], right

    def meet(site: Site, left: Factor, right: Factor) -> Any:
        return read(Meeting(site, compliance(site), left, right.mirror()))

    def leftward_meeting(seen: Factor, stored: tuple[Site, Factor]) -> tuple[Factor, Any]:
        seen, right = leftward(seen, stored[0])
        return seen, meet(*stored, right)

    def in_lanes(sites: Site, first: Factor, last: Factor) -> Any:
        _, left = lax.scan(rightward, first, sites)
        return lax.scan(leftward_meeting, last, (sites, left), reverse=True)[1]

    def both_ways(factors: tuple[Factor, Factor], pair: tuple[Site, Site]) -> Any:
        steps = rightward(factors[0], pair[0]), leftward(factors[1], pair[1])
        return tuple(zip(*steps, strict=True))

    sites, empty = system.sites(force), Factor.empty(order, force[0])
    match schedule:
        case Schedule.SCALAR:
            _, (left, right) = lax.scan(both_ways, (empty, empty), (sites, _reversed(sites)))
            return meet(sites, left, _reversed(right))
        case Schedule.PACKED:
            _, left = packed_scan(rightward, empty, sites)
            return meet(sites, left, packed_scan(leftward, empty, sites, reverse=True)[1])
        case Schedule.CHUNKED:
            pieces = chunks.split(sites)
            readings = in_lanes(pieces, *chunks.starting_factors(pieces, compliance, order))
            return chunks.rejoin(readings, len(force))
        case _:
            return in_lanes(sites, empty, empty)


def _reversed(arrays: Any) -> Any:
    return jax.tree.map(lambda array: array[::-1], arrays)
