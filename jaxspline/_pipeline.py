"""The compiled stages of a fit: `settle` finds lam and the weights, and one of the others solves.

They are compiled apart, so that a plain call shares the last stage between all the ways to choose
lam, and the first between all the things to return.
"""

from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxspline._backend.plan import Task, Work
from jaxspline._backend.primitive import per_series
from jaxspline._cache import CachedJit, cached_jit
from jaxspline._model import Data, Model, Settled
from jaxspline._robust.reweighting import reweight
from jaxspline._selection.choose import choose
from jaxspline._series import kernels
from jaxspline._series.checks import search_status, unless_failed
from jaxspline._series.kernels import Output
from jaxspline._series.sites import with_all_sites
from jaxspline._shapes.curve import shaped_fit
from jaxspline._status import Status


def settling(model: Model) -> CachedJit:
    """The jitted `settle`. JAX would keep a program for every optimiser that it has ever seen."""
    is_optimiser = model.selection is not None and hasattr(model.selection.search, "update")
    return _settle_by(model.selection) if is_optimiser else _settle_by_name


def settle(model: Model, data: Data) -> Settled:
    design = data.design
    y = data.y
    selection = model.selection
    if selection is not None and selection.criterion == "gcv":
        design = design._replace(target=design.gamma)
    design = design._replace(gamma=None)
    settled = None
    if selection is not None and (data.loss is None or selection.criterion == "df"):
        settled = choose(model, with_all_sites(design), y)
        design = design.at_lam(settled.log_lam)
        model = model._replace(selection=None)
    if data.loss is not None:
        reweighted = reweight(model, with_all_sites(design), y, data.loss)
        settled = reweighted if settled is None else reweighted.after(settled)
    if settled is None:
        log_lam, at_bound = per_series(
            kernels.lam_of_period, Task(Work.READ, model), with_all_sites(design), y
        )
        settled = Settled(
            log_lam, search_status(jnp.bool(True), at_bound), jnp.zeros_like(at_bound, jnp.int32)
        )
    if model.leave_out:
        enough = per_series(kernels.can_leave_out, Task(Work.READ, model), data.design, y)
        settled = settled._replace(log_lam=jnp.where(enough, settled.log_lam, jnp.nan))
    return settled


_settle_by_name = CachedJit(settle, static=1)


@lru_cache(maxsize=4)
def _settle_by(_: Any) -> CachedJit:
    return CachedJit(lambda model, data: settle(model, data), static=1)


def is_shaped(model: Model, data: Data) -> bool:
    return bool(model.slope or model.curvature or data.bounds)


@cached_jit(static=1)
def fit(model: Model, data: Data) -> tuple[kernels.FullFit, Array]:
    if is_shaped(model, data):
        return shaped_fit(model, data)
    task = Task(Work.DIAGNOSE, model)
    return per_series(kernels.full_fit, task, with_all_sites(data.design), data.y, data.level)


@cached_jit(static=2)
def smooth(model: Model, output: Output, data: Data) -> tuple[Array, Array]:
    design = data.design._replace(gamma=None, inflation=None)
    operands = data.y, data.level, data.max_gap
    t = design.x if data.at is None else data.at
    kernel: Any
    if is_shaped(model, data):
        shaped, status = shaped_fit(model, data._replace(design=design))
        kernel = partial(kernels.values_on_pieces, output, model.order)
        values = per_series(
            kernel, Task(Work.READ), None, shaped.pieces.knots, shaped.pieces, t, data.max_gap
        )
    elif output.nu < model.order and output.extrapolate != "polynomial":
        new_points = None if data.at is None else data.at.shape[-1]
        kernel = partial(kernels.values_at_sites, output, new_points)
        task = Task(Work.DIAGNOSE if output.nu else Work.SOLVE, model)
        placed = with_all_sites(design, data.at, data.at_remainder)
        values, status = per_series(kernel, task, placed, *operands)
    else:
        kernel = partial(kernels.values_on_curve, output)
        task = Task(Work.DIAGNOSE, model)
        values, status = per_series(kernel, task, with_all_sites(design), *operands, t)
    if data.max_gap is not None:
        status = unless_failed(status, ~(data.max_gap > 0), Status.INVALID_INPUT)
    if data.fill_value is not None:
        values = jnp.where(jnp.isnan(values), data.fill_value[..., None], values)
    return values, status


@cached_jit(static=1)
def gcv(model: Model, data: Data) -> tuple[Array, Array]:
    task = Task(Work.DIAGNOSE, model)
    return per_series(kernels.gcv_score, task, with_all_sites(data.design), data.y)


@cached_jit(static=3)
def uncertainty(model: Model, kernel: Any, static: tuple, data: Data) -> Array:
    kernel = partial(kernel, *static, data.at.shape[-1])
    task = Task(Work.DIAGNOSE, model)
    return per_series(kernel, task, with_all_sites(data.design, data.at), data.y, data.asked)
