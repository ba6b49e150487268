"""The fitted values alone, and their derivative, which is one more solve."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._numerics.tangents import moves, sparse_jvp
from jaxspline._solver.arithmetic import reciprocal, total
from jaxspline._solver.diagnostics import Diagnostics, diagnose
from jaxspline._solver.steps import RESIDUAL
from jaxspline._solver.sweeps import Sweeps
from jaxspline._solver.system import System


class Solver(NamedTuple):
    sweeps: Sweeps
    substitutes: bool  # one sweep and back-substitution are accurate enough
    first_order: bool  # no second derivative will be taken

    def solve(self, system: System, force: Array, nu: int = 0) -> tuple[Array, Diagnostics | None]:
        """Derivative `nu`, or the `RESIDUAL`, of the spline under these forces; for a fit, w y.

        If that took two sweeps, their diagnostics come too.
        """
        if self.substitutes:
            return self.sweeps.substitute(system, force, nu), None
        found = diagnose(self.sweeps, system, force, curve=nu != RESIDUAL)
        if nu == RESIDUAL:
            return found.residual.force * reciprocal(system.weights), found
        return found.derivatives[nu], found

    def values(self, system: System, y: Array, nu: int = 0) -> tuple[Array, Diagnostics | None]:
        """`solve` for the data y, with a fast derivative. The diagnostics get none."""
        return _values(self, nu, system, y)


def _plain_values(solver: Solver, nu: int, system: System, y: Array) -> Any:
    return solver.solve(system, system.weights * y, nu)


_values = jax.custom_jvp(_plain_values, nondiff_argnums=(0, 1))


@partial(_values.defjvp, symbolic_zeros=True)
def _values_jvp(solver: Solver, nu: int, primals: Any, tangents: Any) -> Any:
    """(W + lam P) f = W y, and lam P f = W r, so df solves the same system for the forces
    W dy + r (dw - w dlog(lam)). Pins, and whatever changes P, are left to JAX.
    """
    system, y = primals
    change, dy = tangents
    others = change.gaps, change.softness, change.closing_gap
    if system.pins or any(map(moves, jax.tree.leaves(others))):
        return sparse_jvp(partial(_plain_values, solver, nu), primals, tangents)

    forces = [system.weights * dy] if moves(dy) else []
    reweighting = [change.weights] if moves(change.weights) else []
    reweighting += [-system.weights * change.log_lam] if moves(change.log_lam) else []
    if reweighting:
        forces.append(_values(solver, RESIDUAL, system, y)[0] * total(reweighting))
    force = total(forces) if forces else jnp.zeros_like(y)

    def solve(solver: Solver, force: Array) -> Array:
        return solver.solve(system, force, max(nu, 0))[0]

    if solver.first_order and nu <= 0:
        # The system is symmetric, so the solve is its own transpose, and a gradient stores no
        # steps. JAX would need the matrix itself, here left out, only for a second derivative.
        moved = lax.custom_linear_solve(
            lambda f: f, force, lambda _, b: solve(solver, b), symmetric=True
        )
    else:
        moved = solve(solver._replace(sweeps=solver.sweeps.transposable()), force)
    if nu == RESIDUAL:
        moved = dy - moved if moves(dy) else -moved
    result = _values(solver, nu, system, y)
    return result, (moved, jax.tree.map(jnp.zeros_like, result[1]))
