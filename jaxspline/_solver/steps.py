"""The steps of one sweep as matrices, and back-substitution through them.

Each step of the sweep maps the factor's forces linearly, by a matrix that does not depend on y.
The transposed matrices map U z back the other way, and shed the state at each site as they go.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxspline._solver.arithmetic import Form, dot, reciprocal, transposed
from jaxspline._solver.factor import Factor
from jaxspline._solver.system import Site, Stepper

RESIDUAL = -1  # in place of a derivative: y - f, found without subtracting


class Elimination(NamedTuple):
    """The matrices of one step, as rows."""

    observe: Sequence[Form]  # from the factor's forces and the site's
    advance: Sequence[Form]
    readout: Form | None  # a derivative at the site, from U z
    # What the step spends of the forces, and the variance that each part meets:
    spent: Sequence[Form]
    variances: Sequence[Array]

    def forward(self, forces: Sequence[Array], force: Array) -> tuple[list[Array], Form]:
        """The next forces, and what back-substitution is to add at this step."""
        seen = [row([*forces, force]) for row in self.observe]
        pairs = zip(self.spent, self.variances, strict=True)
        amplitudes = [variance * row(seen) for row, variance in pairs]
        shifts = dot(amplitudes, self.spent)
        return [row(seen) for row in self.advance], shifts

    def backward(self, targets: list[Array], shifts: Form) -> tuple[list[Array], Array]:
        """U z before this step, and the result at its site."""
        seen = transposed([*self.advance, shifts], [*targets, 1.0], len(self.observe))
        *earlier, value = transposed(self.observe, seen, len(targets) + 1)
        return earlier, value if self.readout is None else self.readout(seen)

    def lean(self) -> "Elimination":
        """Without the parts that only `forward` needs."""
        return self._replace(spent=(), variances=())


def eliminate(stepper: Stepper, nu: int, factor: Factor, site: Site) -> tuple[Factor, Elimination]:
    """The next factor, without its forces, and the step that leads to derivative `nu`.

    The values are the gradient, in the forces, of the cost that bending explains. The residuals are
    the gradient of the cost that is left over, so they come back through the same matrices.
    """
    *forces, force = Form.inputs(len(factor.weights) + 1)
    seen = factor._replace(forces=tuple(forces))
    for pinned_nu, (pinned, _) in site.pins.items():  # as if to 0, which is all that a draw needs
        seen, _ = seen.observe(pinned * stepper.pin_weight, 0.0, pinned_nu)
    seen, leftover = seen.observe(site.weight, force)
    moved, bends = stepper.advance(seen._replace(forces=tuple(forces)), site)
    if nu == RESIDUAL:
        rows = (*seen.forces, leftover.force)
        variance = reciprocal(leftover.weight)
        step = Elimination(rows, moved.forces, None, [force], [variance])
    else:
        readout = dot(seen.inverse_row(nu), forces) if nu else None
        spent = [b.force for b in bends]
        variances = [b.variance for b in bends]
        step = Elimination(seen.forces, moved.forces, readout, spent, variances)
    return moved._replace(forces=()), step
