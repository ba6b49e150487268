"""Conversions between the ways of stating smoothness."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline._inputs import arrays, readers
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.units import SECONDS
from jaxspline._numerics.logs import exp_of, log_of, odds_against
from jaxspline._series.period import SHORTEST_PERIOD, log_damping, log_lam_on_grid, period_on_grid


def lam_from_p(p: ArrayLike) -> Array:
    """(1 - p) / p: the lam of MATLAB's and de Boor's p. `p = 0` gives infinity.

    >>> float(lam_from_p(0.2))
    4.0
    """
    share = readers.read_share(p, "p")
    lam = odds_against(share)
    return _result(arrays.namespace(share).where(lam >= 0, lam, np.nan), p)


def p_from_lam(lam: ArrayLike) -> Array:
    """1 / (1 + lam). In float32 it rounds to 1 for lam below 6e-8, so prefer to keep lam.

    >>> float(p_from_lam(3.0))
    0.25
    """
    checked = readers.read_lam(lam)
    xp = arrays.namespace(checked)
    return _result(xp.where(checked >= 0, 1 / (1 + xp.abs(checked)), np.nan), lam)


def lam_from_period(
    period: ArrayLike, *, response: ArrayLike = 0.5, degree: int = 3, spacing: ArrayLike = 1.0
) -> Array:
    """The lam at which a wave of this period keeps the share `response` of its amplitude.

    It holds for unit weights on an endless grid of this `spacing`. The period is in units of x,
    and is at least twice the spacing. For a cubic this is Cook and Peters' formula.

    >>> round(float(lam_from_period(32.0)), 1)
    672.8
    """
    length, share, step = _promoted(
        SECONDS.length(period, "period"),
        readers.read_share(response, "response"),
        SECONDS.length(spacing, "spacing"),
    )
    ratio = length / step
    arrays.refuse(ratio, lambda v: v < SHORTEST_PERIOD, "period / spacing must be at least 2")
    log_lam = log_lam_on_grid(length, share, step, readers.read_order(degree))
    return _result(exp_of(log_lam), period, response, spacing)


def period_from_lam(
    lam: ArrayLike, *, response: ArrayLike = 0.5, degree: int = 3, spacing: ArrayLike = 1.0
) -> Array:
    """The period of the wave that keeps the share `response` of its amplitude at this lam.

    It is the inverse of `lam_from_period`, so 1 over it is the cut-off frequency. For the lam of a
    fit, give that fit's `degree` and `spacing`, and divide lam by the mean weight if there are
    weights. The result is in units of x, or in seconds if `spacing` is a duration.

    If `spline.lam` has overflowed float32, as it can on dates, give `np.exp(np.float64(log_lam))`
    from the spline's `log_lam` instead.

    It is NaN where lam is NaN, as for a series that failed. It is NaN too where lam is so small
    that every wave keeps more than `response`, down to the shortest, of twice the spacing.

    >>> round(float(period_from_lam(672.8)), 1)
    32.0
    """
    given = arrays.as_floats(lam, "lam")
    arrays.refuse(given, lambda v: v < 0, "lam must be 0 or more")
    stiffness, share, step = _promoted(
        given, readers.read_share(response, "response"), SECONDS.length(spacing, "spacing")
    )
    period = period_on_grid(stiffness, share, step, readers.read_order(degree))
    return _result(period, lam, response, spacing)


def frequency_response(
    frequency: ArrayLike, *, lam: ArrayLike, degree: int = 3, spacing: ArrayLike = 1.0
) -> Array:
    """The share of its amplitude that a wave keeps, for unit weights on an endless even grid.

    `frequency` is in cycles for each unit of x. For the lam of a fit, give that fit's `degree` and
    `spacing` too: at 200 Hz, with x in seconds, that is `spacing=1 / 200`.

    >>> round(float(frequency_response(1 / 32, lam=lam_from_period(32.0))), 4)
    0.5
    """
    cycles, stiffness, step = _promoted(
        arrays.as_floats(frequency, "frequency"),
        readers.read_lam(lam),
        SECONDS.length(spacing, "spacing"),
    )
    xp = arrays.namespace(cycles)
    damping = log_damping(cycles * step, step, readers.read_order(degree))
    passes = damping == -np.inf  # a constant passes whatever lam is
    log_odds = xp.where(passes, -np.inf, log_of(stiffness) + xp.where(passes, 0, damping))
    return _result(1 / (1 + exp_of(log_odds)), frequency, lam, spacing)


def _promoted(*numbers: AnyArray) -> list[Any]:
    """Broadcast together: in float64 on the host, or in the type of the JAX arrays among them."""
    on_device = [number for number in numbers if isinstance(number, jax.Array)]
    if not on_device:
        return list(np.broadcast_arrays(*numbers))
    dtype = arrays.working_dtype(*on_device)
    return list(jnp.broadcast_arrays(*(jnp.asarray(number, dtype) for number in numbers)))


@arrays.transfers_allowed
def _result(value: AnyArray, *given: ArrayLike) -> Array:
    typed = [item for item in given if isinstance(item, jax.Array | np.ndarray | np.generic)]
    with np.errstate(over="ignore"):
        return arrays.to_device(value.astype(arrays.working_dtype(*typed)))
