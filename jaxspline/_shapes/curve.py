"""Put the constrained curve in place of the unconstrained one, whose statistics stay."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan, Task, Work
from jaxspline._backend.primitive import per_series
from jaxspline._curves.pieces import taylor
from jaxspline._model import Data, Design, Model
from jaxspline._series.checks import unless_failed
from jaxspline._series.kernels import FullFit, closed, full_fit, same_at_ties, stated_log_lam
from jaxspline._series.scaling import distances_since
from jaxspline._series.series import Series
from jaxspline._series.sites import as_scale, with_all_sites
from jaxspline._shapes import interior
from jaxspline._shapes.constraints import Constraints, Cubics
from jaxspline._shapes.interior import Solution
from jaxspline._shapes.newton import QuadraticProgram
from jaxspline._status import Fault, Status


def shaped_fit(model: Model, data: Data) -> tuple[FullFit, Array]:
    """For a batch. The search for the minimum runs once, and is no part of any derivative."""
    design = with_all_sites(data.design)
    bounds = data.bounds or (None, None)
    lower = -jnp.inf if bounds[0] is None else bounds[0]
    upper = jnp.inf if bounds[1] is None else bounds[1]
    are_valid = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
    # Bad bounds must give no curve, as a smoothness of NaN does.
    log_lam, period = jax.tree.map(
        lambda stated: jnp.where(are_valid, stated, jnp.nan), (design.log_lam, design.period)
    )
    design = design._replace(log_lam=log_lam, period=period)
    fixed = lax.stop_gradient((design, data.y, bounds))
    found = per_series(_minimise, Task(Work.SEARCH, model), *fixed)
    task = Task(Work.DIAGNOSE, model)
    fit, status = per_series(_fit, task, design, data.y, data.level, bounds, found)
    return fit, jnp.where(are_valid, status, Fault.BOUNDS.value)


class _Scaled:
    """The quadratic program of one series. Its y and its bounds are measured in units of `size`."""

    def __init__(
        self, plan: Plan, design: Design, y: Array, bounds: tuple[Array | None, Array | None]
    ) -> None:
        self.series = series = Series.of(plan, design, y)
        # The barrier needs a finite, positive lam, so stop just short of each limit.
        least = series.log_lam_of_last_detail() + math.log(series.eps) / 2
        most = series.log_lam_of_first_bend() - math.log(series.eps) * 0.75
        log_lam = jnp.nan_to_num(jnp.clip(stated_log_lam(series, design)[0], least, most))
        system = series.system(log_lam)
        self.per_unit = system.per_unit

        # Measured from the observed value nearest 0, no y loses digits to a tall peak elsewhere.
        observed = series.observed
        latest = plan.reductions.latest
        y = jnp.where(observed & series.valid, series.sites.y, 0)
        lowest = y.min(where=observed, initial=jnp.inf)
        highest = y.max(where=observed, initial=-jnp.inf)
        self.origin = lax.stop_gradient(jnp.where(observed.any(), jnp.clip(0, lowest, highest), 0))
        y = jnp.where(observed, y - self.origin, 0)
        limits = [None if b is None else b - self.origin for b in bounds]
        beyond = [sign * b for sign, b in zip((1, -1), limits, strict=True) if b is not None]
        mean_size = jnp.sum(series.weights / series.total_weight * abs(y))
        self.size = as_scale(jnp.stack([mean_size, *beyond]).max())
        lower, upper = jax.tree.map(lambda b: b / self.size, limits)
        y = y / self.size

        steps = series.steps * self.per_unit
        positions = jnp.arange(len(y), dtype=jnp.int32)
        self.first = series.anchored_range()[0]
        is_first = positions == self.first
        self.closing_step = jnp.zeros_like(steps[0])
        if series.sites.cycle is not None:  # the interval before the first knot closes the cycle
            cycle = series.sites.cycle * self.per_unit
            self.closing_step = jnp.maximum(cycle - steps.sum(), series.eps * cycle)
            steps = jnp.where(is_first, self.closing_step, steps)
        ahead = latest(steps > 0, steps, self.closing_step, reverse=True)
        constraints = Constraints(
            plan.model.slope, plan.model.curvature, lower, upper, steps, ahead
        )
        self.qp = QuadraticProgram(
            scan=plan.sweeps.scan,
            constraints=constraints,
            steps=steps,
            applies=constraints.applies((steps > 0) | is_first) & series.valid & series.enough,
            weights=series.weights,
            y=y,
            changes=jnp.where(observed, abs(y - latest(observed, y, 0)), 0),
            lam=jnp.exp(system.log_lam),
            cyclic=plan.model.cyclic,
        )

    def derivatives(self, cubics: Cubics) -> list[Array]:
        """Just right of every site. The missing ones lie on the pieces between the others."""
        series = self.series
        steps = self.qp.steps
        first = self.first
        jerk = (cubics.right_curvature - cubics.left_curvature) / jnp.where(steps > 0, steps, 1)
        higher = [cubics.left_curvature, jerk]
        after_last = [a[first] if self.qp.cyclic else 0 for a in higher]
        higher = series.reductions.latest(steps > 0, higher, after_last, reverse=True)

        is_early = jnp.arange(len(steps), dtype=jnp.int32) < first
        distances = distances_since(series.reductions, series.sites, series.observed)
        reach = jnp.where(series.observed, 0, distances)
        early_reach = self.closing_step + (series.x - series.x[first]) * self.per_unit
        reach = jnp.where(is_early, early_reach, reach * self.per_unit)
        reach = jnp.where(series.located, reach, 0)
        if not self.qp.cyclic:
            higher = [jnp.where(reach < 0, 0, a) for a in higher]
        at_knot = [cubics.value, cubics.slope, *higher]
        return [self.size * taylor(at_knot[nu:], reach) for nu in range(4)]


def _minimise(
    plan: Plan, design: Design, y: Array, bounds: tuple[Array | None, Array | None]
) -> Solution:
    scaled = _Scaled(plan, design, y, bounds)
    return interior.minimise(scaled.qp, (scaled.series.centre - scaled.origin) / scaled.size)


def _fit(
    plan: Plan,
    design: Design,
    y: Array,
    level: Array,
    bounds: tuple[Array | None, Array | None],
    found: Solution,
) -> tuple[FullFit, Array]:
    fit, status = full_fit(plan, design, y, level)
    scaled = _Scaled(plan, design, y, bounds)
    series = scaled.series
    is_lost = ~jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(found[:3])))
    found = jax.tree.map(lambda a: jnp.where(is_lost, jnp.ones_like(a), a), found)
    cubics = interior.differentiable(scaled.qp, found) if plan.task.derivatives else found.cubics
    values, *slopes = scaled.derivatives(cubics)
    values = same_at_ties(series, values + scaled.origin)
    inside = (series.x >= series.start) & (series.x <= series.end) | plan.model.cyclic
    # Rounding may have taken a value just outside the bounds.
    values += lax.stop_gradient(jnp.where(inside, jnp.clip(values, *bounds) - values, 0))

    # The pieces of the two fits may be in different units of x.
    ratio = scaled.per_unit * fit.pieces.unit
    binds = fit.pieces.usable & ~found.is_free
    curve = level + values, *(slope * ratio**nu for nu, slope in enumerate(slopes, 1))
    curve = closed(series, curve)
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
    is_imprecise = is_lost | found.converged & ~found.is_precise
    status = unless_failed(status, is_imprecise, Status.IMPRECISE)
    return fit, unless_failed(status, ~found.converged, Status.NOT_CONVERGED)
