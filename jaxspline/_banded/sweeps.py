"""Eliminate the system from both ends, so that each site meets all the data but its own."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxspline._banded.arithmetic import Form
from jaxspline._banded.chunks import Chunks
from jaxspline._banded.factor import Factor, Leftover
from jaxspline._banded.system import Interval, Schedule, Site, System, packed_scan


class Meeting(NamedTuple):
    """The two sweeps at a site. Neither factor has seen the site's own observation."""

    site: Site
    interval: Interval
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
    interval = system.intervals()

    def rightward(left: Factor, site: Site) -> tuple[Factor, Factor]:
        seen, _ = left.observe(site.weight, site.force)
        return seen.advance(*interval(site), order)[0], left

    def leftward(seen: Factor, site: Site) -> tuple[Factor, Factor]:
        right, _ = seen.advance(*interval(site), order)
        return right.observe(site.weight, site.force)[0], right

    def meet(site: Site, left: Factor, right: Factor) -> Any:
        return read(Meeting(site, interval(site), left, right.mirror()))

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
            return _worked_out_once(meet(sites, left, _reversed(right)))
        case Schedule.PACKED:
            left = _in_small_loops(rightward, empty, sites, reverse=False)
            right = _in_small_loops(leftward, empty, sites, reverse=True)
            return _worked_out_once(meet(sites, left, right))
        case Schedule.CHUNKED | Schedule.TILED:
            return Chunks.of(sites, schedule).sweep(interval, order, in_lanes)
        case _:
            return in_lanes(sites, empty, empty)


def _in_small_loops(
    step: Callable[[Factor, Site], tuple[Factor, Factor]], empty: Factor, sites: Site, reverse: bool
) -> Factor:
    """One sweep as two loops: one for the factor, and a linear recurrence for its forces."""
    *inputs, force = Form.inputs(len(empty.forces) + 1)

    def symbolic(factor: Factor, site: Site) -> tuple[Factor, Factor]:
        return step(factor._replace(forces=tuple(inputs)), site._replace(force=force))

    def factor_step(factor: Factor, site: Site) -> tuple[Factor, Factor]:
        return symbolic(factor, site)[0]._replace(forces=()), factor

    def force_step(forces: list[Array], stored: tuple[Sequence[Form], Array]) -> Any:
        return [row([*forces, stored[1]]) for row in stored[0]], forces

    _, factors = packed_scan(factor_step, empty._replace(forces=()), sites, reverse)
    carried, kept = symbolic(factors, sites)
    _, forces = lax.scan(
        force_step, list(empty.forces), (carried.forces, sites.force), reverse=reverse
    )
    return kept._replace(forces=tuple(row([*forces, sites.force]) for row in kept.forces))


def _worked_out_once(arrays: Any) -> Any:
    """XLA would repeat the arithmetic behind an array for each of its uses."""
    return jax.tree.map(lax.optimization_barrier, arrays)


def _reversed(arrays: Any) -> Any:
    return jax.tree.map(lambda array: array[::-1], arrays)
