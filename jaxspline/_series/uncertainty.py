"""Wahba's Bayesian standard error: carry both sweeps to t, and let them meet there."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._banded.arithmetic import reciprocal
from jaxspline._banded.factor import Factor
from jaxspline._banded.sweeps import Meeting, sweep
from jaxspline._batching.program import Plan
from jaxspline._series.grid import Design
from jaxspline._series.polynomials import per_unit
from jaxspline._series.smoother import Smoother
from jaxspline._settings import Solver


def standard_error(
    solver: Solver, nu: int, plan: Plan, design: Design, missing: Array | None
) -> Callable[[Array, Array, Array], Array]:
    """Of derivative nu, as a function of y, t and whether the fit is usable."""
    smoother = Smoother(solver, plan, design, missing)
    grid, system = smoother.grid, smoother.system
    knots, unit, n = grid.knots(), smoother.unit, len(grid.x)

    def read(meeting: Meeting) -> tuple:
        site = meeting.site
        sides = meeting.left, meeting.right.mirror()
        seen = [side.observe(site.weight, site.force)[0] for side in sides]
        return *seen, meeting.posterior()[1]

    def run(raw: Array, t: Array, usable: Array) -> Array:
        y = grid.standardise(raw)
        left, right, leftover = sweep(system, y.force, solver.order, smoother.schedule, read)
        known = jnp.isfinite(t) & usable
        t = jnp.where(known, t, knots[0])
        after = jnp.searchsorted(knots, t, side="right")
        interval = jnp.clip(after - 1, 0, n - 1)
        _, compliance = system.intervals()(jax.tree.map(lambda a: a[interval], system.sites(None)))

        def carried(factors: Factor, index: Array, direction: int) -> Factor:
            exists, index = (index >= 0) & (index < n), jnp.clip(index, 0, n - 1)
            factor = jax.tree.map(lambda entry: jnp.where(exists, entry[index], 0), factors)
            gap = jnp.where(exists, direction * (t - knots[index]) / unit, 0)
            return factor.advance(gap, compliance, solver.order)[0]

        variance = (
            carried(left, after - 1, 1).merge(carried(right, after, -1).mirror()).variance(nu)
        )
        # The noise variance vanishes with lam as fast as `variance` grows, so stay in scaled units.
        inverse_weights = reciprocal(grid.weights)
        per_slack = reciprocal(jnp.sum(leftover.weight * inverse_weights))
        noise = jnp.sum(leftover.force * inverse_weights * (leftover.force * per_slack))
        error = per_unit(y.scale * _root(noise) * _root(variance), unit, nu)
        return jnp.where(known, error, jnp.nan)

    return run


def _root(value: Array) -> Array:
    """A square root whose gradient is finite at 0."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
