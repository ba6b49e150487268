"""The fitted values alone, which need only one sweep and its back-substitution.

Each step of the sweep maps the factor's forces linearly, by a matrix that does not depend on y.
The transposed matrices map U z back the other way, and shed f at each site as they go.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxspline._banded.arithmetic import Form, total, transposed
from jaxspline._banded.factor import Factor
from jaxspline._banded.sweeps import sweep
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


def solver(system: System, order: int, schedule: Schedule) -> Callable[[Array], Array]:
    """The linear map from the forces w y to the values of the spline."""
    if schedule is Schedule.CHUNKED:
        return lambda force: sweep(
            system, force, order, schedule, lambda meeting: meeting.posterior()[0].state()[0]
        )
    compliance, empty = system.compliance(), Factor.empty(order, system.gaps[0])

    def eliminate(factor: Factor, site: Site) -> tuple[Factor, _Step]:
        *forces, force = Form.inputs(order + 1)
        seen, _ = factor._replace(forces=tuple(forces)).observe(site.weight, force)
        moved, bends = seen._replace(forces=tuple(forces)).advance(
            site.gap, compliance(site), order
        )
        bend_forces, bend_variances, _ = zip(*bends, strict=True)
        return moved._replace(forces=()), _Step(
            seen.forces, moved.forces, bend_forces, bend_variances
        )

    def substitute(last: Factor, steps: _Step, shifts: list[Array]) -> Array:
        def back(targets: list[Array], stored: tuple[_Step, list[Array]]) -> Any:
            return stored[0].backward(targets, stored[1])

        return lax.scan(back, last.targets(), (steps, shifts), reverse=True)[1]

    if schedule in (Schedule.SHARED, Schedule.PACKED):
        last, steps = packed_scan(eliminate, empty._replace(forces=()), system.sites(None))

        def solve_with_stored_steps(force: Array) -> Array:
            forces, shifts = lax.scan(
                lambda forces, stored: stored[0].forward(forces, stored[1]),
                list(empty.forces),
                (steps, force),
            )
            return substitute(last._replace(forces=forces), steps, shifts)

        return solve_with_stored_steps

    def eliminate_with_forces(factor: Factor, site: Site) -> tuple[Factor, Any]:
        moved, step = eliminate(factor, site)
        forces, shifts = step.forward(factor.forces, site.force)
        step = step._replace(bend_forces=(), bend_variances=())  # spent: spare the memory
        return moved._replace(forces=tuple(forces)), (step, shifts)

    def solve_in_one_loop(force: Array) -> Array:
        last, (steps, shifts) = lax.scan(eliminate_with_forces, empty, system.sites(force))
        return substitute(last, steps, shifts)

    return solve_in_one_loop


def _plain_values(order: int, schedule: Schedule, system: System, y: Array) -> Array:
    return solver(system, order, schedule)(system.weights * y)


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
    residuals = y - fitted
    terms = [
        (system.weights, dy),
        (residuals, change.weights),
        (-system.weights * residuals, change.log_lam),
    ]
    force = total([scale * tangent for scale, tangent in terms if moves(tangent)])
    return fitted, solver(system, order, schedule)(force)
