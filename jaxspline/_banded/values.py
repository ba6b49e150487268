"""The fitted values alone, which need only one sweep and its back-substitution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import linear_call

from jaxspline._banded.arithmetic import dot
from jaxspline._banded.chunks import Chunks
from jaxspline._banded.diagnostics import diagnoser
from jaxspline._banded.factor import Factor
from jaxspline._banded.steps import Load, Step, eliminate, eliminate_loaded, substitute
from jaxspline._banded.system import Interval, Schedule, Site, System, packed_scan
from jaxspline._tangents import moves, sparse_jvp


def _as_given(weight: Array, force: Array) -> Array:
    return force


def needs_two_sweeps(order: int, like: Array) -> bool:
    """Substituting back loses digits where gaps differ widely, and more the higher the degree."""
    return order > (2 if like.dtype == "float32" else 3)


def solver(system: System, order: int, schedule: Schedule) -> Callable[[Any, Load], Array]:
    """The values of the spline under the forces `load(weights, values)`; for a fit, w y."""
    if needs_two_sweeps(order, system.gaps):
        diagnose = diagnoser(system, order, schedule, likelihood=False, curve=True)
        return lambda values, load: diagnose(load(system.weights, values))[0].derivatives[0]
    interval, empty = system.intervals(), Factor.empty(order, system.gaps[0])

    def in_one_loop(values: Any, load: Load) -> Array:
        step = partial(eliminate_loaded, interval, load)
        last, stored = lax.scan(step, empty, system.sites(values))
        return substitute(last.targets(), *stored)

    def in_chunks(values: Any, load: Load) -> Array:
        chunks = Chunks.of(system.sites(load(system.weights, values)), schedule)
        return solve_chunks(chunks, interval, order)

    if schedule not in (Schedule.SHARED, Schedule.PACKED):
        return in_chunks if schedule.has_chunks else in_one_loop
    unloaded = empty._replace(forces=())
    last, steps = packed_scan(partial(eliminate, interval), unloaded, system.sites(None))

    def with_stored_steps(values: Any, load: Load) -> Array:
        def forward(forces: list[Array], stored: tuple[Step, Array, Array]) -> Any:
            step, weight, value = stored
            return step.forward(forces, load(weight, value))

        forces, shifts = lax.scan(forward, list(empty.forces), (steps, system.weights, values))
        return substitute(last._replace(forces=tuple(forces)).targets(), steps, shifts)

    return with_stored_steps


def solve_chunks(chunks: Chunks, interval: Callable[[Site], Interval], order: int) -> Array:
    """The values under the forces that the chunks hold."""

    def solve(sites: Site, left: Factor, right: Factor) -> Array:
        last, stored = lax.scan(partial(eliminate_loaded, interval, _as_given), left, sites)
        return substitute(last.row_values(last.merge(right.mirror()).state()), *stored)

    return chunks.sweep(interval, order, solve)


def _plain_values(
    order: int, schedule: Schedule, just_once: bool, system: System, y: Array
) -> Array:
    """`just_once` promises that no second derivative will be taken."""
    return solver(system, order, schedule)(y, jnp.multiply)


values = jax.custom_jvp(_plain_values, nondiff_argnums=(0, 1, 2))


@partial(values.defjvp, symbolic_zeros=True)
def _values_jvp(
    order: int, schedule: Schedule, just_once: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """(W + lam P) f = W y, and lam P f = W r, so df solves the same system for the forces
    W dy + r (dw - w dlog(lam)). Moving x or the roughness changes P, and is left to JAX.
    """
    (system, y), (change, dy) = primals, tangents
    if moves(change.gaps) or moves(change.softness):
        return sparse_jvp(partial(_plain_values, order, schedule, just_once), primals, tangents)
    fitted = values(order, schedule, just_once, system, y)
    moving = {name: t for name, t in (("dy", dy), ("dw", change.weights)) if moves(t)}
    du = change.log_lam if moves(change.log_lam) else 0.0

    def load(weight: Array, site: tuple[Array, dict[str, Array]]) -> Array:
        residual, changes = site  # du joins inside the loop, so that its gradient is summed there
        scales = weight, residual, -weight * residual
        return dot(scales, (changes.get("dy", 0.0), changes.get("dw", 0.0), du))

    def solve(system: System, force: Array) -> Array:
        return solver(system, order, schedule)(force, _as_given)

    if just_once and schedule is Schedule.TILED:
        # The system is symmetric, so the solve is its own transpose, and a gradient need store no
        # steps. But JAX can neither batch this call nor differentiate it in the system.
        return fitted, linear_call(solve, solve, system, load(system.weights, (y - fitted, moving)))
    return fitted, solver(system, order, schedule)((y - fitted, moving), load)
