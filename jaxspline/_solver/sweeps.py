"""The three ways through a system, and their arrangement into loops.

`meet` sweeps from both ends, so that each site meets all the data but its own. `substitute` sweeps
once and substitutes back. `accumulate` sweeps once and stores nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._solver.arithmetic import RunningSum
from jaxspline._solver.factor import Factor, Leftover
from jaxspline._solver.links import Scan
from jaxspline._solver.steps import RESIDUAL, Elimination, eliminate
from jaxspline._solver.system import Site, Stepper, System


class Meeting(NamedTuple):
    """The two sweeps at a site. Neither factor has seen the site's own observation."""

    stepper: Stepper
    site: Site
    left: Factor
    right: Factor

    def posterior(self) -> tuple[Factor, Leftover]:
        """All the data. Absorbed last, the observation leaves weight w (1 - a) and force w r.

        Neither comes from a subtraction, so both stay accurate next to interpolation.
        """
        return self.stepper.observe(self.left.merge(self.right), self.site)


# Works through consecutive sites, given what is known left and (mirrored) right of them.
# Returns arrays with an entry for each site, and sums over the sites.
Pass = Callable[[Site, Factor, Factor], tuple[Any, Any]]


@dataclass(frozen=True)
class Sweeps:
    """One site after another. Subclasses arrange the same steps otherwise, to the same result."""

    scan: Scan = lax.scan

    def over(self, system: System, force: Array, run: Pass) -> tuple[Any, Any]:
        return run(system.sites(force), *system.ends())

    def transposable(self) -> "Sweeps":
        """In plain operations, from which JAX can pick out those that are linear in the force."""
        return replace(self, scan=lax.scan)

    def dependent_steps(self, sites: Array, n: int) -> Array:
        """How many steps, one after another, carry data across that many of the n sites."""
        return sites

    def meet(self, system: System, force: Array, read: Callable[[Meeting], Any]) -> Any:
        """`read` at every site. It must work elementwise."""
        stepper = system.stepper()

        def leftward(seen: Factor, stored: tuple[Site, Factor]) -> tuple[Factor, Any]:
            seen, right = stepper.leftward(seen, stored[0])
            return seen, read(Meeting(stepper, *stored, right.mirror()))

        def run(sites: Site, first: Factor, last: Factor) -> tuple[Any, None]:
            _, left = self.scan(stepper.rightward, first, sites)
            return self.scan(leftward, last, (sites, left), reverse=True)[1], None

        return self.over(system, force, run)[0]

    def substitute(self, system: System, force: Array, nu: int) -> Array:
        """Derivative `nu` at every site, or the `RESIDUAL`. It knows neither pins nor cycles."""
        stepper = system.stepper()

        def run(sites: Site, first: Factor, beyond: Factor) -> tuple[Array, None]:
            last, stored = self.eliminate(stepper, nu, first, sites)
            start = self.last_targets(last, beyond, nu)
            return self.scan(_backward, start, stored, reverse=True)[1], None

        return self.over(system, force, run)[0]

    def eliminate(self, stepper: Stepper, nu: int, first: Factor, sites: Site) -> Any:
        """The last factor, and what back-substitution needs of each step."""

        def forward(factor: Factor, site: Site) -> tuple[Factor, Any]:
            moved, step = eliminate(stepper, nu, factor, site)
            forces, shifts = step.forward(factor.forces, site.force)
            return moved._replace(forces=tuple(forces)), (step.lean(), shifts)

        return self.scan(forward, first, sites)

    def last_targets(self, last: Factor, beyond: Factor, nu: int) -> list[Array]:
        """Where back-substitution starts."""
        return [jnp.zeros_like(f) for f in last.forces] if nu == RESIDUAL else last.targets()

    def accumulate(
        self, system: System, force: Array, terms: Callable[[Site, Leftover], list[Array]]
    ) -> list[Array]:
        """Sums over the innovations: what each site leaves over, given the sites to its left."""
        stepper = system.stepper()

        def step(carry: tuple[Factor, list[RunningSum]], site: Site) -> tuple[Any, None]:
            seen, innovation = stepper.observe(carry[0], site)
            pairs = zip(carry[1], terms(site, innovation), strict=True)
            return (stepper.advance(seen, site)[0], [old.add(new) for old, new in pairs]), None

        def run(sites: Site, first: Factor, _: Factor) -> tuple[None, list[Array]]:
            site = jax.tree.map(lambda array: array[0], sites)
            zeros = [RunningSum.zero(t) for t in terms(site, Leftover(site.weight, site.force))]
            (_, sums), _ = self.scan(step, (first, zeros), sites)
            return None, [running.total for running in sums]

        return self.over(system, force, run)[1]


def _backward(targets: list[Array], stored: tuple[Elimination, Any]) -> tuple[list[Array], Array]:
    return stored[0].backward(targets, stored[1])
