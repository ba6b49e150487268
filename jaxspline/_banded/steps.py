"""The steps of one sweep as matrices, and back-substitution through them.

Each step of the sweep maps the factor's forces linearly, by a matrix that does not depend on y.
The transposed matrices map U z back the other way, and shed f at each site as they go.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array, lax

from jaxspline._banded.arithmetic import Form, transposed
from jaxspline._banded.factor import Factor
from jaxspline._banded.system import Interval, Site


class Step(NamedTuple):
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


def eliminate(
    interval: Callable[[Site], Interval], factor: Factor, site: Site
) -> tuple[Factor, Step]:
    order = len(factor.weights)
    *forces, force = Form.inputs(order + 1)
    seen, _ = factor._replace(forces=tuple(forces)).observe(site.weight, force)
    moved, bends = seen._replace(forces=tuple(forces)).advance(*interval(site), order)
    step = Step(seen.forces, moved.forces, [b.force for b in bends], [b.variance for b in bends])
    return moved._replace(forces=()), step


def eliminate_loaded(
    interval: Callable[[Site], Interval], load: Load, factor: Factor, site: Site
) -> tuple[Factor, Any]:
    moved, step = eliminate(interval, factor, site)
    forces, shifts = step.forward(factor.forces, load(site.weight, site.force))
    step = step._replace(bend_forces=(), bend_variances=())  # spent: spare the memory
    return moved._replace(forces=tuple(forces)), (step, shifts)


def substitute(targets: list[Array], steps: Step, shifts: list[Array]) -> Array:
    def back(targets: list[Array], stored: tuple[Step, list[Array]]) -> Any:
        return stored[0].backward(targets, stored[1])

    return lax.scan(back, targets, (steps, shifts), reverse=True)[1]
