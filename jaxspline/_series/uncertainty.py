"""Wahba's Bayesian standard errors and covariances, at new points that follow the sites."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxspline._banded.arithmetic import reciprocal
from jaxspline._banded.covariance import covariance
from jaxspline._banded.factor import Leftover
from jaxspline._banded.sweeps import Meeting
from jaxspline._curves.pieces import per_unit
from jaxspline._logs import safe_sqrt
from jaxspline._model import Design
from jaxspline._plan import Plan
from jaxspline._series.series import Series
from jaxspline._series.sites import sort_sites


def standard_error(
    nu: int, count: int, plan: Plan, design: Design, y: Array, usable: Array
) -> Array:
    series = Series(plan, sort_sites(plan, design, y))
    system = series.system(design.log_lam)

    def read(meeting: Meeting) -> Any:
        posterior, residual = meeting.posterior()
        return posterior.variance(nu), residual

    variance, residual = plan.sweeps.meet(system, series.force, read)
    error = per_unit(_noise(series, residual) * safe_sqrt(variance), 1 / system.per_unit, nu)
    return series.sites.at_new_points(jnp.where(usable & series.located, error, jnp.nan), count)


def posterior_covariance(
    nu: int, count: int, plan: Plan, design: Design, y: Array, usable: Array
) -> Array:
    series = Series(plan, sort_sites(plan, design, y))
    system = series.system(design.log_lam)
    residual = plan.sweeps.meet(system, series.force, lambda meeting: meeting.posterior()[1])
    positions = series.sites.at_new_points(jnp.arange(len(series.x), dtype=jnp.int32), count)
    rising = jnp.sort(positions)
    rank = jnp.searchsorted(rising, positions)
    matrix = covariance(plan.sweeps, system, rising, nu)[rank][:, rank]
    noise = per_unit(_noise(series, residual), 1 / system.per_unit, nu)
    known = usable & series.located[positions]
    return jnp.where(known[:, None] & known[None], noise * matrix * noise, jnp.nan)


def _noise(series: Series, residual: Leftover) -> Array:
    """Its standard deviation, which vanishes with lam as fast as the posterior's grows."""
    inverse_weights = reciprocal(series.weights)
    per_df = reciprocal(jnp.sum(residual.weight * inverse_weights))
    variance = jnp.sum(residual.force * inverse_weights * (residual.force * per_df))
    return series.scale * safe_sqrt(variance)
