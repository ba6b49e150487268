"""The compiled path of every fit: settle on lam, then run one kernel for each series."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._batching.primitive import per_series
from jaxspline._inputs.options import Smoothness
from jaxspline._parameters import exp_of, log_lam_from_period
from jaxspline._selection.choose import Evidence, choose
from jaxspline._series import kernels
from jaxspline._series.grid import Design
from jaxspline._settings import Choice, Solver
from jaxspline._status import Status


class Outcome(NamedTuple):
    """What a `Spline` holds beyond the kernel's result."""

    fit: kernels.FullFit
    knots: Array
    lam: Array
    log_lam: Array  # as the kernels take it
    evaluations: Array


@partial(jax.jit, static_argnums=(0, 1, 2))
def run_kernel(
    kernel: Callable[..., Any],
    solver: Solver,
    choice: Choice | None,
    design: Design,
    y: Array,
    smoothness: Smoothness,
) -> tuple[Any, Array]:
    """The kernel's result, and the status of each series."""
    log_lam, search_status, evaluations = settle(solver, choice, design, y, smoothness)
    result, status = per_series(partial(kernel, solver), design._replace(log_lam=log_lam), y)
    status = jnp.where(status == Status.OK.value, search_status, status)
    if kernel is not kernels.full_fit:
        return result, status
    lam = exp_of(result.statistics.log_lam) if smoothness.lam is None else smoothness.lam
    knots = per_series(lambda *_: kernels.sorted_knots, None, design.x)
    lam, evaluations = jnp.where(result.usable, lam, jnp.nan), jnp.zeros_like(status) + evaluations
    return Outcome(result, knots, lam, log_lam, evaluations), status


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def settle(
    solver: Solver, choice: Choice | None, design: Design, y: Array, smoothness: Smoothness
) -> tuple[Array, Array | int, Array | int]:
    """log lam, the status of the search for it, and how many evaluations that took."""
    if choice is not None:
        found = choose(solver, choice, Evidence(design, y, smoothness.target), smoothness.log_init)
        status = jnp.where(found.at_bound, Status.AT_BOUND.value, Status.OK.value)
        status = jnp.where(found.converged, status, Status.NOT_CONVERGED.value)
        return found.log_lam, status.astype(jnp.int32), found.evaluations
    if smoothness.period is None:
        return smoothness.log_lam, Status.OK.value, 0
    known = jnp.isfinite(design.x)
    span = design.x.max(-1, where=known, initial=-jnp.inf) - design.x.min(
        -1, where=known, initial=jnp.inf
    )
    spacing = span / jnp.maximum(known.sum(-1) - 1, 1).astype(y.dtype)
    spread = span > 0  # with all sites at one place lam does not matter
    log_lam = log_lam_from_period(
        jnp.where(spread, smoothness.period, 2),
        smoothness.response,
        jnp.where(spread, spacing, 1),
        solver.order,
    )
    return log_lam, Status.OK.value, 0
