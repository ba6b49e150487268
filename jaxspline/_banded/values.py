"""The fitted values alone, which need only one sweep and its back-substitution.

Each step of the sweep maps the factor's forces linearly, by a matrix that does not depend on y.
The transposed matrices map U z back the other way, and shed f at each site as they go.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded import chunks
from jaxspline._banded.arithmetic import Form, dot, transposed
from jaxspline._banded.diagnostics import diagnoser
from jaxspline._banded.factor import Factor
from jaxspline._banded.system import Schedule, Site, System, packed_scan
from jaxspline._tangents import moves, sparse_jvp


class _Step(NamedTuple):
    """The matrices of one step, as rows."""

    observe: Sequence[Form]  # from the factor's forces and the site's
    advance: Sequence[Form]
    bend_forces: Sequence[Form]
    bend_variances: Sequence[Array]

    def forward(self, forces: Sequence[Array], force: Array) -> tuple[list[Array], list[Array]]:
        """The next forces, and how the bending they call for shifts U z."""
        seen = [row([*forces, force]) for row in self.observe]
        bends = zip(self.bend_forces, self.bend_variances, strict=True)
        amplitudes = [variance * row(seen) for row, variance in bends]
        shifts = transposed(self.bend_forces, amplitudes, len(seen))
        return [row(seen) for row in self.advance], shifts

    def backward(self, targets: list[Array], shifts: list[Array]) -> tuple[list[Array], Array]:
        """U z before this step, and f at its site."""
        carried = transposed(self.advance, targets, len(targets))
        seen = [a + b for a, b in zip(carried, shifts, strict=True)]
        *earlier, value = transposed(self.observe, seen, len(targets) + 1)
        return earlier, value


Load = Callable[[Array, Any], Array]  # a site's force, from its weight and its values


def needs_two_sweeps(order: int, like: Array) -> bool:
    """Substituting back loses digits where gaps differ widely, and more the higher the degree."""
    return order > (2 if like.dtype == "float32" else 3)


def solver(system: System, order: int, schedule: Schedule) -> Callable[[Any, Load], Array]:
    """The values of the spline under the forces `load(weights, values)`; for a fit, w y."""
    if needs_two_sweeps(order, system.gaps):
        diagnose = diagnoser(system, order, schedule, likelihood=False, curve=True)
        return lambda values, load: diagnose(load(system.weights, values))[0].derivatives[0]
    interval, empty = system.intervals(), Factor.empty(order, system.gaps[0])

    def eliminate(factor: Factor, site: Site) -> tuple[Factor, _Step]:
        *forces, force = Form.inputs(order + 1)
        seen, _ = factor._replace(forces=tuple(forces)).observe(site.weight, force)
        moved, bends = seen._replace(forces=tuple(forces)).advance(*interval(site), order)
        step = _Step(
            seen.forces, moved.forces, [b.force for b in bends], [b.variance for b in bends]
        )
        return moved._replace(forces=()), step

    def eliminate_loaded(load: Load, factor: Factor, site: Site) -> tuple[Factor, Any]:
        moved, step = eliminate(factor, site)
        forces, shifts = step.forward(factor.forces, load(site.weight, site.force))
        step = step._replace(bend_forces=(), bend_variances=())  # spent: spare the memory
        return moved._replace(forces=tuple(forces)), (step, shifts)

    def in_one_loop(values: Any, load: Load) -> Array:
        last, stored = lax.scan(partial(eliminate_loaded, load), empty, system.sites(values))
        return _substitute(last.targets(), *stored)

    def in_chunks(values: Any, load: Load) -> Array:
        pieces = chunks.split(system.sites(load(system.weights, values)))
        left, right = chunks.starting_factors(pieces, interval, order)
        last, stored = lax.scan(partial(eliminate_loaded, lambda _, force: force), left, pieces)
        ends = last.row_values(last.merge(right.mirror()).state())
        return chunks.rejoin(_substitute(ends, *stored), len(system.gaps))

    if schedule not in (Schedule.SHARED, Schedule.PACKED):
        return in_chunks if schedule is Schedule.CHUNKED else in_one_loop
    last, steps = packed_scan(eliminate, empty._replace(forces=()), system.sites(None))

    def with_stored_steps(values: Any, load: Load) -> Array:
        def forward(forces: list[Array], stored: tuple[_Step, Array, Array]) -> Any:
            step, weight, value = stored
            return step.forward(forces, load(weight, value))

        forces, shifts = lax.scan(forward, list(empty.forces), (steps, system.weights, values))
        return _substitute(last._replace(forces=tuple(forces)).targets(), steps, shifts)

    return with_stored_steps


def _substitute(targets: list[Array], steps: _Step, shifts: list[Array]) -> Array:
    def back(targets: list[Array], stored: tuple[_Step, list[Array]]) -> Any:
        return stored[0].backward(targets, stored[1])

    return lax.scan(back, targets, (steps, shifts), reverse=True)[1]


def _plain_values(order: int, schedule: Schedule, system: System, y: Array) -> Array:
    return solver(system, order, schedule)(y, jnp.multiply)


values = jax.custom_jvp(_plain_values, nondiff_argnums=(0, 1))


@partial(values.defjvp, symbolic_zeros=True)
def _values_jvp(
    order: int, schedule: Schedule, primals: tuple[System, Array], tangents: tuple[System, Any]
) -> tuple[Array, Array]:
    """(W + lam P) f = W y, and lam P f = W r, so df solves the same system for the forces
    W dy + r (dw - w dlog(lam)). Moving x or the roughness changes P, and is left to JAX.
    """
    (system, y), (change, dy) = primals, tangents
    if moves(change.gaps) or moves(change.softness):
        return sparse_jvp(partial(_plain_values, order, schedule), primals, tangents)
    fitted = values(order, schedule, system, y)
    moving = {name: t for name, t in (("dy", dy), ("dw", change.weights)) if moves(t)}
    du = change.log_lam if moves(change.log_lam) else 0.0

    def load(weight: Array, site: tuple[Array, dict[str, Array]]) -> Array:
        residual, changes = site  # du joins inside the loop, so that its gradient is summed there
        scales = weight, residual, -weight * residual
        return dot(scales, (changes.get("dy", 0.0), changes.get("dw", 0.0), du))

    return fitted, solver(system, order, schedule)((y - fitted, moving), load)
