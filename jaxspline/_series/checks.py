"""The status of a fit: whether it has a curve, and whether that can be trusted."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan
from jaxspline._curves.pieces import taylor
from jaxspline._model import Design
from jaxspline._series.series import Series
from jaxspline._solver.arithmetic import reciprocal
from jaxspline._solver.diagnostics import Diagnostics
from jaxspline._solver.system import System
from jaxspline._status import Fault, Status

_MOST_DRIFT = 2e-3  # of the bound below; errors reach about a tenth of it
_MOST_FOLD_ROUNDING = 0.02  # of a cycle, by folding x that has been narrowed


def status_of(series: Series, design: Design, log_lam: Array, result: Array) -> Array:
    """The status of a solve. Unless it is OK, the series gets no curve."""
    return unless_failed(
        status_before_solving(series, design, log_lam), overflows(result), Status.IMPRECISE
    )


def overflows(result: Array) -> Array:
    return ~jnp.isfinite(result[0] + result[-1])  # the sweeps carry an overflow to the ends


def status_before_solving(series: Series, design: Design, log_lam: Array) -> Array:
    """A `Fault` if the input has one; of several, the first that is checked."""
    # `Series.system` raises a lam that is too small for the type. That is harmless only if the
    # raised lam still interpolates.
    failed = (log_lam < series.log_lam_representable()) & ~series.can_interpolate()
    status = jnp.where(failed, Status.IMPRECISE.value, Status.OK.value)
    status = jnp.where(series.enough, status, Status.TOO_FEW_POINTS.value)
    fault_in_lam = Fault.LAM if design.period is None else Fault.PERIOD
    checks = series.checks | {fault_in_lam: ~jnp.isnan(log_lam)}
    for fault, passes in reversed(checks.items()):
        status = jnp.where(passes, status, fault.value)
    return status.astype(jnp.int32)


def unless_failed(status: Array, condition: Array, otherwise: Status | Fault) -> Array:
    """Where the condition holds, replace OK or AT_BOUND by the other status."""
    return jnp.where((status <= Status.AT_BOUND.value) & condition, otherwise.value, status)


def search_status(converged: Array, at_bound: Array) -> Array:
    status = jnp.where(at_bound, Status.AT_BOUND.value, Status.OK.value)
    return jnp.where(converged, status, Status.NOT_CONVERGED.value).astype(jnp.int32)


def is_doubtful(plan: Plan, series: Series, system: System, found: Diagnostics | None) -> Array:
    """Whether rounding has cost the fit its precision."""
    # On an even grid the rounding errors all have one sign, so they add up over as many sites as
    # the spline averages.
    averaged = 3 * jnp.exp(-series.log_spacing) / system.per_unit
    run = plan.sweeps.dependent_steps(
        jnp.minimum(averaged, series.count / series.order), len(series.x)
    )
    drifts = plan.rounding * series.eps * run > _MOST_DRIFT
    if series.sites.rounding is not None and series.sites.cycle is not None:
        drifts |= series.sites.rounding > _MOST_FOLD_ROUNDING * series.sites.cycle
    if found is None:
        return drifts
    return drifts | _disagrees(series, *lax.stop_gradient((system, found)))


def _disagrees(series: Series, system: System, found: Diagnostics) -> Array:
    """Lost precision shows where two things that are computed apart should agree."""
    derivatives = found.derivatives
    gaps = system.gaps * system.per_unit
    tolerance = math.sqrt(series.eps) / 4
    positions = jnp.arange(len(gaps), dtype=jnp.int32)
    first, last = series.anchored_range()
    inside = (positions >= first) & (positions < last)
    midway = taylor(derivatives, gaps / 2) + series.centre / series.scale
    allowed = tolerance * abs(midway).max(where=inside, initial=1)
    pieces_meet = abs(taylor(derivatives, gaps) - jnp.roll(derivatives[0], -1)) <= allowed
    complement = found.residual.weight * reciprocal(system.weights)
    adds_up = abs(found.leverage + complement - 1) <= tolerance
    wrong = inside & ~pieces_meet | series.observed & ~adds_up
    for nu, (pinned, value) in system.pins.items():
        wrong |= (pinned > 0) & ~(abs(derivatives[nu] - value) <= allowed)
    return wrong.any()
