"""The compiled path of every fit: settle on lam and the weights, then run one kernel per series."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._batching.primitive import per_series
from jaxspline._model import Data, Design, Model
from jaxspline._plan import Task, Work
from jaxspline._selection.choose import choose
from jaxspline._selection.reweighting import reweight
from jaxspline._selection.searches import Found
from jaxspline._series import kernels
from jaxspline._series.checks import unless_failed
from jaxspline._series.kernels import Output
from jaxspline._series.sites import place
from jaxspline._status import Status


class Outcome(NamedTuple):
    """What a `Spline` holds beyond its data."""

    fit: kernels.Fit
    weights: Array | None  # if a loss has changed them
    evaluations: Array


@partial(jax.jit, static_argnums=0)
def fit(model: Model, data: Data) -> tuple[Outcome, Array]:
    design, found = _settle(model, data)
    task = _task(Work.DIAGNOSE, model)
    result, status = per_series(kernels.full_fit, task, place(design), data.y, data.level)
    evaluations = jnp.zeros_like(status) + (0 if found is None else found.evaluations)
    weights = None if data.loss is None else design.weights
    return Outcome(result, weights, evaluations), _with_search(status, found)


@partial(jax.jit, static_argnums=(0, 1))
def smooth(model: Model, output: Output, data: Data) -> tuple[Array, Array]:
    design, found = _settle(model, data)
    operands = data.y, data.level, data.max_gap
    if output.nu < model.order and output.extrapolate != "polynomial":
        new_points = None if data.at is None else data.at.shape[-1]
        kernel = partial(kernels.values_at_sites, output, new_points)
        task = _task(Work.DIAGNOSE if output.nu else Work.SOLVE, model)
        values, status = per_series(kernel, task, place(design, data.at), *operands)
    else:
        t = design.x if data.at is None else data.at
        kernel, task = partial(kernels.values_on_curve, output), _task(Work.DIAGNOSE, model)
        values, status = per_series(kernel, task, place(design), *operands, t)
    if data.max_gap is not None:
        status = unless_failed(status, ~(data.max_gap > 0), Status.INVALID_INPUT)
    return values, _with_search(status, found)


@partial(jax.jit, static_argnums=0)
def gcv(model: Model, data: Data) -> tuple[Array, Array]:
    design, found = _settle(model, data)
    score, status = per_series(
        kernels.gcv_score, _task(Work.DIAGNOSE, model), place(design), data.y
    )
    return score, _with_search(status, found)


@partial(jax.jit, static_argnums=0)
def chosen_log_lam(model: Model, data: Data) -> Array:
    return _settle(model, data)[0].log_lam


def _task(work: Work, model: Model) -> Task:
    return Task(work, model._replace(selection=None))


def _settle(model: Model, data: Data) -> tuple[Design, Found | None]:
    """The design with its lam and its final weights, and how the search for them ended."""
    design, found = data.design, None
    if model.selection is not None and (data.loss is None or model.selection.criterion == "df"):
        found = choose(model, place(design), data.y)
        design, model = _at(design, found.log_lam), model._replace(selection=None)
    if data.loss is not None:
        task, before = Task(Work.SEARCH, model), found
        weights, found = per_series(reweight, task, place(design), data.y, data.loss)
        design = _at(design, found.log_lam)._replace(weights=weights)
        if before is not None:
            found = before._replace(converged=before.converged & found.converged)
    if model.leave_out:
        enough = per_series(kernels.can_leave_out, _task(Work.READ, model), data.design, data.y)
        name = "log_lam" if design.period is None else "period"
        design = design._replace(**{name: jnp.where(enough, getattr(design, name), jnp.nan)})
    return design, found


def _at(design: Design, log_lam: Array) -> Design:
    return design._replace(log_lam=log_lam, period=None, response=None, target=None, log_init=None)


def _with_search(status: Array, found: Any) -> Array:
    if found is None:
        return status
    status = unless_failed(status, ~found.converged, Status.NOT_CONVERGED)
    return unless_failed(status, found.at_bound, Status.AT_BOUND)
