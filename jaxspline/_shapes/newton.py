"""One Newton step for the objective with a quadratic barrier: a sweep, and back-substitution.

Across each interval the factor has four unknowns: the two curvatures, and the state at the right
end. It absorbs what is known from the left, and the barrier's rows, and hands on the last two.
On a cycle it carries the state at the seam as two more, where the last interval joins the first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._shapes.constraints import Constraints, Cubics, left_state, product
from jaxspline._solver.arithmetic import dot
from jaxspline._solver.factor import Factor
from jaxspline._solver.links import rigid_link, rigid_weight


class QuadraticProgram(NamedTuple):
    """The quadratic program of one series, in scaled units. Its knots are the observed sites."""

    scan: Any
    constraints: Constraints
    steps: Array  # (sites,): back to the observed site before; 0 at a tie, and at a missing point
    applies: Array  # (constraints, sites)
    weights: Array  # (sites,)
    y: Array  # (sites,)
    changes: Array  # (sites,): how far y has moved since the observed site before
    lam: Array
    cyclic: bool

    def newton(self, at: Cubics, stiffness: Array, push: Array, mismatch: Any = None) -> Cubics:
        """The change that minimises the objective plus sum(stiffness c^2 - 2 push c), where c is
        the change in each constraint's margin. It makes up any `mismatch` between the pieces.
        """
        # The penalty on an interval is lam h ((a + b / 2)^2 / 3 + b^2 / 4).
        bending = jnp.where(self.steps > 0, self.lam * self.steps, 1)
        tilt = at.left_curvature + at.right_curvature / 2
        curvature = at.right_curvature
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
        first = Factor.empty(2, self.steps[0])
        if self.cyclic:
            first = rigid_link(rigid_weight(self.steps.max() ** 4), 2)
        last, kept = self.scan(self._forward, first, sites)
        if self.cyclic:
            last = last.merge(first)
        return self.scan(_backward, last.state(), (self.steps, mismatch, kept), reverse=True)[1]

    def _forward(self, left: Factor, site: Any) -> tuple[Factor, Any]:
        step, ahead, mismatch, (bending, tilt, curvature), data, barrier = site
        seam = [0.0] * (len(left.weights) - 2)  # stands for the state at a cycle's seam
        empty = Factor.empty(4 + len(seam), step)
        half = jnp.full_like(step, 0.5)
        joint = Factor(
            (bending / 3, bending / 4, *empty.weights[2:4], *left.weights[2:]),
            ((half, *empty.rows[0][1:]), *empty.rows[1:4], *left.rows[2:]),
            (-bending / 3 * tilt, -bending / 4 * curvature, *empty.forces[2:4], *left.forces[2:]),
        )
        forces = list(left.forces[:2])
        if mismatch is not None:
            forces[0] -= left.weights[0] * (mismatch[0] + left.rows[0][0] * mismatch[1])
            forces[1] -= left.weights[1] * mismatch[1]
        value, slope = left_state(step)
        first = [dot((1.0, left.rows[0][0]), pair) for pair in zip(value, slope, strict=True)]
        joint, _ = joint.absorb([*first, *left.rows[0][1:]], left.weights[0], forces[0])
        joint, _ = joint.absorb([*slope, *left.rows[1]], left.weights[1], forces[1])
        here = self.constraints._replace(behind=step, ahead=ahead).each()
        for constraint, (weight, force) in zip(here, barrier, strict=True):
            joint, _ = joint.absorb([*constraint.row, *seam], weight, force)
        right = Factor(joint.weights[2:], joint.rows[2:], joint.forces[2:])
        return right.observe(*data)[0], (joint.rows[:2], joint.targets()[:2])


def _backward(state: list[Array], site: Any) -> tuple[list[Array], Cubics]:
    step, mismatch, (rows, targets) = site
    right = targets[1] - dot(rows[1], state)
    cubic = Cubics(targets[0] - dot(rows[0], [right, *state]), right, *state[:2])
    earlier = [product(row, cubic) for row in left_state(step)]
    if mismatch is not None:
        earlier = [a + b for a, b in zip(earlier, mismatch, strict=True)]
    return [*earlier, *state[2:]], cubic
