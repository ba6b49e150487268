"""A design at its lam, and the checks that decide the status of a fit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.arithmetic import reciprocal
from jaxspline._banded.diagnostics import diagnoser
from jaxspline._banded.system import Schedule
from jaxspline._batching.program import Plan
from jaxspline._series.grid import Design, Grid
from jaxspline._series.observations import Observations
from jaxspline._series.polynomials import taylor
from jaxspline._settings import Solver
from jaxspline._status import Status


class Smoother:
    """A design at its lam, ready for any y."""

    def __init__(
        self,
        solver: Solver,
        plan: Plan,
        design: Design,
        missing: Array | None,
        one_sweep: bool = False,
    ) -> None:
        assert design.log_lam is not None
        self.schedule = solver.schedule(plan, design.x, one_sweep)
        in_parts = self.schedule is Schedule.TILED
        self.grid = grid = Grid(plan, design, missing, solver.order, in_parts)
        self.valid = ~jnp.isnan(design.log_lam)
        self.log_lam = design.log_lam + (grid.log_mean_weight() if solver.per_weight else 0)
        self.system, self.unit = grid.system(self.log_lam)

    def diagnoser(self, *, likelihood: bool, curve: bool) -> Callable[[Array], tuple]:
        order = self.grid.order
        return diagnoser(self.system, order, self.schedule, likelihood=likelihood, curve=curve)

    def status(self, y: Observations, result: Array) -> Array:
        grid = self.grid
        # A lam too small to represent was raised, which is harmless only if both interpolate.
        failed = (self.log_lam < grid.log_lam_representable()) & ~grid.can_interpolate()
        failed |= ~jnp.isfinite(result[0] + result[-1])  # the sweeps carry an overflow to the ends
        status = grid.status(y.valid & self.valid)
        return jnp.where(failed & (status == Status.OK.value), Status.IMPRECISE.value, status)

    def unscale(self, y: Observations, fitted: Array, usable: Array) -> Array:
        return jnp.where(usable & self.grid.located, y.centre + y.scale * fitted, jnp.nan)

    def is_doubtful(self, y: Observations, diagnostics: tuple) -> Array:
        """Lost precision shows where two things that are computed apart should agree."""
        grid, (response, influence) = self.grid, lax.stop_gradient(diagnostics)
        derivatives, gaps = response.derivatives, lax.stop_gradient(grid.gaps) / self.unit
        eps = float(jnp.finfo(gaps.dtype).eps)
        tolerance = eps**0.5 / 4

        positions, (first, last) = jnp.arange(len(gaps), dtype=jnp.int32), grid.observed_range()
        inside = (positions >= first) & (positions < last)
        size = abs(taylor(derivatives, gaps / 2) + y.centre / y.scale).max(where=inside, initial=1)
        pieces_meet = (
            abs(taylor(derivatives, gaps) - jnp.roll(derivatives[0], -1)) <= tolerance * size
        )
        slack = influence.spare_weight * reciprocal(grid.weights)
        adds_up = abs(influence.leverage + slack - 1) <= tolerance
        disagree = jnp.any(inside & ~pieces_meet | grid.observed & ~adds_up)

        # On an even grid, rounding also drifts in step over the n / df sites being averaged.
        drifts = eps * grid.count > 2e-3 * influence.leverage.sum()
        return disagree | (drifts & (not self.schedule.has_chunks))
