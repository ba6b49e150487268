"""Put the constrained curve in place of the unconstrained one, whose statistics stay."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan, Task, Work
from jaxspline._backend.primitive import per_series
from jaxspline._curves.pieces import taylor
from jaxspline._model import Data, Design, Model
from jaxspline._series.checks import unless_failed
from jaxspline._series.kernels import Fit, full_fit, stated_log_lam
from jaxspline._series.series import Series
from jaxspline._series.sites import as_scale, place, sort_sites
from jaxspline._shapes import interior
from jaxspline._shapes.constraints import Constraints, Cubics
from jaxspline._shapes.interior import Solution
from jaxspline._shapes.newton import Program
from jaxspline._status import Status


def shaped_fit(model: Model, data: Data) -> tuple[Fit, Array]:
    """For a batch. The search for the minimum runs once, and is no part of any derivative."""
    design, bounds = place(data.design), data.bounds or (None, None)
    lower, upper = (
        (-jnp.inf if bounds[0] is None else bounds[0]),
        (jnp.inf if bounds[1] is None else bounds[1]),
    )
    name, is_valid = (
        "log_lam" if design.period is None else "period",
        (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf),
    )
    design = design._replace(**{name: jnp.where(is_valid, getattr(design, name), jnp.nan)})
    found = per_series(
        _minimise, Task(Work.SEARCH, model), *lax.stop_gradient((design, data.y, bounds))
    )
    return per_series(_fit, Task(Work.DIAGNOSE, model), design, data.y, data.level, bounds, found)


class _Scaled:
    """The program of one series. Its y and its bounds are measured in units of `size`."""

    def __init__(self, plan: Plan, design: Design, y: Array, bounds: Any) -> None:
        self.series = series = Series(plan, sort_sites(plan, design, y))
        # Neither limit of lam has a barrier to work against, so stop just short of each.
        least = series.log_lam_of_last_detail() + math.log(series.eps) / 2
        most = series.log_lam_of_first_bend() - math.log(series.eps) * 0.75
        log_lam = jnp.nan_to_num(jnp.clip(stated_log_lam(series, design)[0], least, most))
        system = series.system(log_lam)
        self.per_unit = system.per_unit

        limits = [None if b is None else b - series.centre for b in bounds]
        beyond = [sign * b for sign, b in zip((1, -1), limits, strict=True) if b is not None]
        self.size = as_scale(jnp.stack([series.scale * abs(series.y).max(), *beyond]).max())
        lower, upper = jax.tree.map(lambda b: b / self.size, limits)
        steps, positions = series.steps * self.per_unit, jnp.arange(len(y), dtype=jnp.int32)
        is_knot = (steps > 0) | (positions == series.anchored_range()[0])
        ahead = plan.reductions.latest(steps > 0, steps, 0, reverse=True)
        constraints = Constraints(
            plan.model.slope, plan.model.curvature, lower, upper, steps, ahead
        )
        applies = constraints.applies(is_knot) & series.valid & series.enough
        y, lam = series.y * (series.scale / self.size), jnp.exp(system.log_lam)
        self.program = Program(
            plan.sweeps.scan, constraints, steps, applies, series.weights, y, lam
        )

    def derivatives(self, cubics: Cubics) -> list[Array]:
        """Just right of every site. The missing ones lie on the pieces between the others."""
        series, steps, latest = self.series, self.program.steps, self.series.plan.reductions.latest
        jerk = (cubics.right_curvature - cubics.left_curvature) / jnp.where(steps > 0, steps, 1)
        higher = latest(steps > 0, [cubics.left_curvature, jerk], [0, 0], reverse=True)
        first = series.x[series.anchored_range()[0]]
        knot = jnp.where(series.observed, series.x, latest(series.observed, series.x, first))
        reach = jnp.where(series.located, series.x - knot, 0) * self.per_unit
        at_knot = [cubics.value, cubics.slope, *(jnp.where(reach < 0, 0, a) for a in higher)]
        return [self.size * taylor(at_knot[nu:], reach) for nu in range(4)]


def _minimise(plan: Plan, design: Design, y: Array, bounds: Any) -> Solution:
    scaled = _Scaled(plan, design, y, bounds)
    return interior.minimise(scaled.program, 16 * scaled.series.eps)


def _fit(
    plan: Plan, design: Design, y: Array, level: Array, bounds: Any, found: Solution
) -> tuple[Fit, Array]:
    (fit, status), scaled = full_fit(plan, design, y, level), _Scaled(plan, design, y, bounds)
    series = scaled.series
    is_lost = ~jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(found[:3])))
    found = jax.tree.map(lambda a: jnp.where(is_lost, jnp.ones_like(a), a), found)
    cubics = (
        interior.differentiable(scaled.program, found) if plan.task.derivatives else found.cubics
    )
    values, *slopes = scaled.derivatives(cubics)
    values += series.centre
    inside = (series.x >= series.start) & (series.x <= series.end)
    values += lax.stop_gradient(
        jnp.where(inside, jnp.clip(values, *bounds) - values, 0)
    )  # rounding

    # The pieces of the two fits may be in different units of x.
    ratio, binds = scaled.per_unit * fit.pieces.unit, fit.pieces.usable & ~found.is_free
    curve = level + values, *(slope * ratio**nu for nu, slope in enumerate(slopes, 1))
    values = jnp.where(series.located, values, jnp.nan)
    shaped = (*series.sites.restore((level + values, series.sites.y - values), len(y)), curve)
    fitted, residuals, curve = jax.tree.map(
        lambda a, b: jnp.where(binds, a, b),
        shaped,
        (fit.fitted, fit.residuals, fit.pieces.derivatives),
    )
    fit = fit._replace(
        fitted=fitted, residuals=residuals, pieces=fit.pieces._replace(derivatives=curve)
    )
    status = unless_failed(status, is_lost, Status.IMPRECISE)
    return fit, unless_failed(status, ~found.converged, Status.NOT_CONVERGED)
