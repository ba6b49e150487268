"""What the two sweeps say at each site: residuals, leverages, derivatives and the likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._solver.arithmetic import total
from jaxspline._solver.factor import Factor, Leftover
from jaxspline._solver.sweeps import Meeting, Sweeps
from jaxspline._solver.system import System


class Likelihood(NamedTuple):
    innovation: Leftover  # of y, predicted from the sites to its left
    growths: list[Array]  # of the determinant, in the interval to the right
    # These two close the sums at the last site:
    posterior_weights: tuple[Array, ...]
    closing_cost: Array | None  # on a cycle


class Diagnostics(NamedTuple):
    """Each array has the shape (sites,)."""

    leverage: Array  # a
    residual: Leftover  # its weight is w (1 - a), and its force w r
    likelihood: Any = None
    derivatives: Any = None  # orders 0 to 2m - 1, just right of the site
    sides: Any = None  # the left and the right factor


def diagnose(
    sweeps: Sweeps,
    system: System,
    force: Array,
    *,
    likelihood: bool = False,
    curve: bool = False,
    sides: bool = False,
) -> Diagnostics:
    """The flags ask for the optional parts."""

    def read(meeting: Meeting) -> Diagnostics:
        posterior, residual = meeting.posterior()
        return Diagnostics(
            meeting.site.weight * posterior.variance(),
            residual,
            _likelihood(meeting, posterior) if likelihood else None,
            _derivatives(meeting, posterior) if curve else None,
            (meeting.left, meeting.right) if sides else None,
        )

    return sweeps.meet(system, force, read)


def _likelihood(meeting: Meeting, posterior: Factor) -> Likelihood:
    stepper = meeting.stepper
    site = meeting.site
    seen, innovation = stepper.observe(meeting.left, site)
    growths = [bend.growth for bend in stepper.advance(seen, site)[1]]
    if len(seen.weights) == stepper.order:
        return Likelihood(innovation, growths, seen.weights, None)
    closing_cost = total([leftover.cost for leftover in seen.reconcile(meeting.right)[1]])
    return Likelihood(innovation, growths, posterior.weights, closing_cost)


def _derivatives(meeting: Meeting, posterior: Factor) -> tuple[Array, ...]:
    """The higher half are the pull of the data to the right, so nothing is differenced."""
    state = posterior.state()
    order = meeting.stepper.order
    pulls = reversed(meeting.right.gradient(state)[:order])
    compliance = meeting.stepper.compliance_at(meeting.site)
    return (*state[:order], *((-1) ** (k + 1) * compliance * p for k, p in enumerate(pulls)))


def predict_left_out(
    system: System, x: Array, remainder: Array | None, sides: tuple[Factor, Factor], rows: int
) -> Array:
    """f at each site, x + remainder, from the data beyond that many rows on each side of it."""
    rows = min(rows, len(x))  # more would leave out no more, and might overflow an index
    stepper = system.stepper()
    positions = jnp.arange(len(x), dtype=jnp.int32)

    def carried(factors: Factor, shift: int) -> Factor:
        source = jnp.clip(positions + shift, 0, len(x) - 1)
        distance = x[source] - x
        if remainder is not None:
            distance += remainder[source] - remainder
        distance = distance if shift > 0 else -distance
        return stepper.carry(jax.tree.map(lambda entry: entry[source], factors), distance)

    left, right = sides
    return carried(left, -rows).merge(carried(right.mirror(), rows).mirror()).state()[0]
