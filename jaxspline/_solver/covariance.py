"""The posterior covariance between sites, in O(n + k^2).

It is the response at one site to a unit force at another. The left sweep carries that force along,
linearly, and at each later site it moves the state as any force does.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._solver.factor import Factor
from jaxspline._solver.sweeps import Sweeps
from jaxspline._solver.system import Site, System


def _chain(sweeps: Sweeps, system: System, chosen: Array, nu: int) -> tuple[Array, Array, Array]:
    """For each chosen site: the matrix that brings forces there from the one before, the forces
    that a unit force on derivative `nu` adds, and the row that reads that derivative off them.
    """
    pins = {nu: (pinned, jnp.zeros_like(value)) for nu, (pinned, value) in system.pins.items()}
    system = replace(system, pins=pins)  # their values move the mean alone
    stepper = system.stepper()
    no_force = jnp.zeros_like(system.weights)
    sides = sweeps.meet(system, no_force, lambda meeting: (meeting.left, meeting.right))
    left, right = jax.tree.map(lambda entry: entry[chosen], sides)
    size = len(left.weights)
    identity = jnp.eye(size, dtype=no_force.dtype)

    def carry(transfer: Array, stored: tuple[Factor, Site, Array]) -> tuple[Array, Array]:
        """`transfer` maps the forces at the last chosen site to those here."""
        factor, site, restarts = stored
        forces = tuple(jnp.where(restarts, identity, transfer))
        return jnp.stack(
            stepper.rightward(factor._replace(forces=forces), site)[0].forces
        ), transfer

    def readout(left: Factor, right: Factor, unit_force: Array) -> Array:
        return left._replace(forces=tuple(unit_force)).merge(right).state()[nu]

    restarts = jnp.zeros(len(no_force), bool).at[chosen].set(True)
    transfers = lax.scan(carry, identity, (sides[0], system.sites(no_force), restarts))[1][chosen]
    readouts = jax.vmap(readout, (None, None, 0), 1)(
        left, right, identity[:, :, None] * jnp.ones_like(left.weights[0])[None, None]
    )
    pushes = jnp.stack(
        [entry + jnp.zeros_like(left.weights[0]) for entry in left.inverse_row(nu)], 1
    )
    return transfers, pushes, readouts


def neighbours(sweeps: Sweeps, system: System, chosen: Array, nu: int) -> tuple[Array, Array]:
    """The diagonal of `covariance`, and the entries beside it, in O(n + k)."""
    transfers, pushes, readouts = _chain(sweeps, system, chosen, nu)
    carried = (transfers[1:] * pushes[:-1, None]).sum(axis=2)
    return (readouts * pushes).sum(axis=1), (readouts[1:] * carried).sum(axis=1)


def covariance(sweeps: Sweeps, system: System, chosen: Array, nu: int) -> Array:
    """Of derivative `nu` at the sites `chosen`, which have no weight and are in rising order."""
    transfers, pushes, readouts = _chain(sweeps, system, chosen, nu)
    points = jnp.arange(len(chosen), dtype=jnp.int32)

    def respond(forces: Array, stored: Any) -> tuple[Array, Array]:
        """Each column of `forces` stems from a unit force at one of the earlier points."""
        point, transfer, push, row = stored
        forces = (transfer[:, :, None] * forces[None]).sum(axis=1)
        forces = jnp.where((points == point)[None], push[:, None], forces)
        return forces, (row[:, None] * forces).sum(axis=0)

    start = jnp.zeros_like(pushes.T)
    lower = lax.scan(respond, start, (points, transfers, pushes, readouts))[1]
    return jnp.where(points[:, None] >= points[None], lower, lower.T)
