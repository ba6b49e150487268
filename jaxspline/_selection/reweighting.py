"""Minimise another loss by fitting again and again, with weights that the residuals set.

If lam is to be chosen, the criterion sees pseudo-data, in which each residual is cut down to its
pull on the curve: f + psi(r) / mean(psi'), after Oh, Nychka and Lee. So no outlier drives it.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._batching.reductions import MOST, Terms
from jaxspline._logs import floored_log, safe_sqrt
from jaxspline._losses import Bisquare, Expectile, Huber, Loss
from jaxspline._model import Design
from jaxspline._plan import Plan
from jaxspline._selection import robust_scale
from jaxspline._selection.choose import checked_target
from jaxspline._selection.objectives import Objective, evidence, objective_of
from jaxspline._selection.searches import Found
from jaxspline._series.kernels import stated_log_lam
from jaxspline._series.series import Series
from jaxspline._series.sites import is_scale, sort_sites
from jaxspline._tangents import as_fixed_point, as_root

MAX_STEPS = 500
_PATIENCE = 100  # steps
_ABOVE_INTERPOLATION = 2.0  # in log lam, from the foot of a search's range; df is then near 0.85 n


class _State(NamedTuple):
    fitted: Array
    log_scale: Array
    is_least: Array  # the scale is at its floor
    found: Found  # for the pseudo-data, if lam is chosen
    steps: Array
    converged: Array


def reweight(plan: Plan, design: Design, y: Array, loss: Loss) -> tuple[Array, Found]:
    """The final weights, and the lam that goes with them."""
    design, valid = checked_target(design, 1)
    loss, loss_is_valid = _checked(loss)
    problem = _Problem(Series(plan, sort_sites(plan, design, y)), design)
    log_lam, at_bound = None, jnp.bool(False)
    if plan.model.selection is None:
        log_lam, at_bound = stated_log_lam(problem.prior, design)
    scale, fitted = getattr(loss, "scale", None), jnp.full_like(problem.y, problem.prior.centre)
    if isinstance(loss, Expectile) and log_lam is not None:
        scale = jnp.ones_like(log_lam)  # nothing depends on it

    convex = Huber(scale=scale) if isinstance(loss, Bisquare) else loss
    fitted, scale, found = problem.minimise(convex, fitted, scale, log_lam)
    if isinstance(loss, Bisquare):
        fitted, _, last = problem.minimise(loss, fitted, scale, found.log_lam)
        found = found._replace(converged=found.converged & last.converged)

    log_lam = jnp.where(valid & loss_is_valid & problem.prior.valid, found.log_lam, jnp.nan)
    weights = problem.weights * loss._factor(problem.errors(fitted), scale)
    found = found._replace(log_lam=log_lam, at_bound=found.at_bound | at_bound)
    return problem.prior.sites.restore(weights, len(y)), found


def _checked(loss: Loss) -> tuple[Loss, Array]:
    top = 1 if isinstance(loss, Expectile) else jnp.inf
    fits = jax.tree.map(lambda number: is_scale(number) & (number < top), loss)
    cleaned = jax.tree.map(lambda good, number: jnp.where(good, number, 0.5), fits, loss)
    return cleaned, jnp.stack(jax.tree.leaves(fits)).all()


def _restrained(found: Found, objective: Objective, before: _State, is_noiseless: Array) -> Found:
    """Keep lam off interpolation, which would pass through the outliers, and make it settle.

    One that still swings between two minima keeps the smoother. Without noise it keeps the
    rougher, or the spline's own error would be taken for outliers.
    """
    least = objective.space.range.core_lower + _ABOVE_INTERPOLATION
    log_lam, last = jnp.maximum(found.log_lam, least), before.found.log_lam
    settled = jnp.where(is_noiseless, jnp.minimum(log_lam, last), jnp.maximum(log_lam, last))
    log_lam = jnp.where(before.steps > _PATIENCE, settled, log_lam)
    is_held = (found.log_lam < log_lam - 1e-3) | (found.log_lam > log_lam + 1e-3)
    return found._replace(log_lam=log_lam, at_bound=found.at_bound | is_held)


class _Problem:
    """One series, sorted, in the caller's units."""

    def __init__(self, prior: Series, design: Design) -> None:
        self.prior, self.design, sites = prior, design, prior.sites
        given = prior.weights if sites.weights is None else sites.weights
        self.weights = jnp.where(prior.observed, given, 0)
        self.root_weights = safe_sqrt(self.weights)
        self.y = jnp.where(prior.observed & jnp.isfinite(sites.y), sites.y, 0)

    def errors(self, fitted: Array) -> Array:
        return self.root_weights * (self.y - fitted)

    def _series(self, weights: Array, y: Array) -> Series:
        return Series(
            self.prior.plan, self.prior.sites._replace(weights=weights, y=y, missing=None)
        )

    def _refit(self, loss: Loss, fitted: Array, scale: Array, log_lam: Array) -> Array:
        series = self._series(self.weights * loss._factor(self.errors(fitted), scale), self.y)
        values, _ = series.plan.solver.values(series.system(log_lam), series.y)
        return jnp.where(self.prior.observed, series.centre + series.scale * values, 0)

    def _objective(self, loss: Loss, fitted: Array, scale: Array) -> tuple[Objective, Array]:
        """On the pseudo-data, and the log of mean(psi'), which turns their lam into the loss's."""
        errors, width, selection = self.errors(fitted), scale / 4, self.prior.plan.model.selection
        assert selection is not None

        def slope(e: Array) -> Array:  # across a width, or a kink in psi could leave no fixed point
            e = jnp.clip(e, -1e3 * scale, 1e3 * scale)
            above, below = (
                shifted * loss._factor(shifted, scale) for shifted in (e + width, e - width)
            )
            return (above - below) / (2 * width)

        mean_slope = jnp.maximum(self.prior.mean(slope, errors), 1e-3)
        pseudo = fitted + loss._factor(errors, scale) * (self.y - fitted) / mean_slope
        series = evidence(self._series(self.weights, pseudo))
        return objective_of(selection.criterion, series, self.design.target), jnp.log(mean_slope)

    def _sizes(self, fitted: Array, earlier: Array) -> tuple[Array, Array]:
        """How far a step has moved the curve, and how far rounding alone might."""

        def terms(root_weight: Array, new: Array, old: Array) -> Terms:
            return {
                "moved": (MOST, root_weight * abs(new - old)),
                "size": (MOST, root_weight * abs(new)),
            }

        sizes = self.prior.plan.reductions.summarise(terms, self.root_weights, fitted, earlier)
        return sizes["moved"], 32 * self.prior.eps * sizes["size"]

    def _least_log_scale(self) -> Array:
        return robust_scale.floor(self.prior, self.y, self.root_weights)

    def _log_typical_lam(self) -> Array:
        """Up to a constant, the least that may be chosen. It moves with x and the weights."""
        steps = self.prior.steps
        logs = jnp.log(jnp.where(steps > 0, steps, 1))
        log_gap = logs.sum() / jnp.maximum(jnp.sum(steps > 0, dtype=steps.dtype), 1)
        return self.prior.log_lam_at(log_gap, floored_log(self.weights.sum()))

    def minimise(
        self, loss: Loss, start: Array, scale: Array | None, log_lam: Array | None
    ) -> tuple[Array, Array, Found]:
        """The fixed point. A scale or a lam that is None is found along with it."""
        sites, design = lax.stop_gradient((self.prior.sites, self.design))
        fixed = _Problem(Series(self.prior.plan, sites), design)
        end = fixed._iterate(*lax.stop_gradient((loss, start, scale, log_lam)))
        found = end.found._replace(converged=end.converged & end.found.converged)
        differentiated = self.prior.plan.task.derivatives > 0
        least_lam = self._log_typical_lam()

        def scale_and_lam(fitted: Array) -> tuple[Array, Array]:
            log_scale, root = end.log_scale, found.log_lam
            if scale is None and differentiated:
                excess = partial(robust_scale.excess, self.prior, self.errors(fitted))
                moving, floor = as_root(excess, log_scale, 1e-3), self._least_log_scale()
                log_scale = jnp.where(
                    end.is_least, log_scale + floor - lax.stop_gradient(floor), moving
                )
            own_scale = jnp.exp(log_scale) if scale is None else scale
            if log_lam is not None:
                return own_scale, log_lam
            objective, log_slope = self._objective(loss, fitted, own_scale)
            if differentiated:
                interior = jnp.isfinite(root) & ~found.at_bound
                at = jnp.where(interior, root, objective.space.range.start)
                at_floor = root + least_lam - lax.stop_gradient(least_lam)
                root = jnp.where(
                    interior, as_root(objective.condition, at, self.prior.eps), at_floor
                )
            return own_scale, root + log_slope

        fitted = end.fitted
        if differentiated:
            fitted = as_fixed_point(
                lambda f: self._refit(loss, f, *scale_and_lam(f)), fitted, MAX_STEPS
            )
        last_scale, last_lam = scale_and_lam(fitted)
        return fitted, last_scale, found._replace(log_lam=last_lam)

    def _iterate(self, loss: Loss, start: Array, scale: Any, log_lam: Any) -> _State:
        eps, selection = self.prior.eps, self.prior.plan.model.selection
        floor = self._least_log_scale() if scale is None else floored_log(scale)

        def step(state: _State) -> _State:
            log_scale, found, is_least = state.log_scale, state.found, jnp.bool(False)
            if scale is None:
                rounding = self._sizes(state.fitted, state.fitted)[1]
                least = jnp.maximum(floor, floored_log(rounding))
                log_scale = robust_scale.find(
                    self.prior, self.errors(state.fitted), log_scale, least
                )
                is_least = log_scale <= least
            own_scale, own_lam = jnp.exp(log_scale) if scale is None else scale, log_lam
            if log_lam is None and selection is not None:
                objective, log_slope = self._objective(loss, state.fitted, own_scale)
                found = objective.solve(selection.search, self.design.log_init)
                found = _restrained(found, objective, state, is_least)
                own_lam = found.log_lam + log_slope
                found = found._replace(evaluations=found.evaluations + state.found.evaluations)
            fitted = self._refit(loss, state.fitted, own_scale, own_lam)
            moved, rounding = self._sizes(fitted, state.fitted)
            allowed = math.sqrt(eps) * own_scale * jnp.where(is_least, 64, 1 / 4)
            if isinstance(loss, Expectile) and log_lam is not None:
                allowed = 0  # once no point changes sides, the curve stands still
            return _State(
                fitted, log_scale, is_least, found, state.steps + 1, ~(moved > allowed + rounding)
            )

        no, zero = jnp.bool(False), jnp.int32(0)
        first = _State(start, floor, no, Found(jnp.zeros_like(floor), no, ~no, zero), zero, no)
        return lax.while_loop(lambda s: ~s.converged & (s.steps < MAX_STEPS), step, first)
