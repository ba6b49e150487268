"""One Newton step for the objective with a quadratic barrier: a sweep, and back-substitution.

Across each interval the factor has four unknowns: the two curvatures, and the state at the right
end. It absorbs what is known from the left, and the barrier's rows, and hands on the last two.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._shapes.constraints import Constraints, Cubics, left_state, product
from jaxspline._solver.arithmetic import dot
from jaxspline._solver.factor import Factor


class Program(NamedTuple):
    """The quadratic program of one series, in scaled units. Its knots are the observed sites."""

    scan: Any
    constraints: Constraints
    steps: Array  # back to the observed site before; 0 at a tie, and at a missing point
    applies: Array  # for each constraint and site
    weights: Array
    y: Array
    lam: Array

    def newton(self, at: Cubics, stiffness: Array, push: Array, mismatch: Any = None) -> Cubics:
        """The change that minimises the objective plus sum(stiffness c^2 - 2 push c), where c is
        the change in each constraint's margin. It makes up any `mismatch` between the pieces.
        """
        # The penalty on an interval is lam h ((a + b / 2)^2 / 3 + b^2 / 4).
        bending = jnp.where(self.steps > 0, self.lam * self.steps, 1)
        tilt, curvature = at.left_curvature + at.right_curvature / 2, at.right_curvature
        data = self.weights, self.weights * (self.y - at.value)
        barrier = list(zip(stiffness, self.constraints.signs() * push, strict=True))
        sites = (
            self.steps,
            self.constraints.ahead,
            mismatch,
            (bending, tilt, curvature),
            data,
            barrier,
        )
        last, kept = self.scan(self._forward, Factor.empty(2, self.steps[0]), sites)
        return self.scan(_backward, last.state(), (self.steps, mismatch, kept), reverse=True)[1]

    def _forward(self, left: Factor, site: Any) -> tuple[Factor, Any]:
        step, ahead, mismatch, (bending, tilt, curvature), data, barrier = site
        empty, half = Factor.empty(4, step), jnp.full_like(step, 0.5)
        joint = Factor(
            (bending / 3, bending / 4, *empty.weights[2:]),
            ((half, *empty.rows[0][1:]), *empty.rows[1:]),
            (-bending / 3 * tilt, -bending / 4 * curvature, *empty.forces[2:]),
        )
        forces = left.forces
        if mismatch is not None:
            moved = zip(forces, left.weights, left.row_values(mismatch), strict=True)
            forces = tuple(force - weight * value for force, weight, value in moved)
        value, slope = left_state(step)
        first = [dot((1.0, left.rows[0][0]), pair) for pair in zip(value, slope, strict=True)]
        for row, weight, force in zip((first, slope), left.weights, forces, strict=True):
            joint, _ = joint.absorb(row, weight, force)
        here = self.constraints._replace(behind=step, ahead=ahead).each()
        for constraint, (weight, force) in zip(here, barrier, strict=True):
            joint, _ = joint.absorb(constraint.row, weight, force)
        right = Factor(joint.weights[2:], joint.rows[2:], joint.forces[2:])
        return right.observe(*data)[0], (joint.rows[:2], joint.targets()[:2])


def _backward(state: list[Array], site: Any) -> tuple[list[Array], Cubics]:
    step, mismatch, (rows, targets) = site
    right = targets[1] - dot(rows[1], state)
    cubic = Cubics(targets[0] - dot(rows[0], [right, *state]), right, *state)
    earlier = [product(row, cubic) for row in left_state(step)]
    if mismatch is not None:
        earlier = [a + b for a, b in zip(earlier, mismatch, strict=True)]
    return earlier, cubic
