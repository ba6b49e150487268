"""Conversions between the ways of stating smoothness."""

import math
from fractions import Fraction
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline._inputs import arrays, options
from jaxspline._inputs.options import log_of, odds_against

_SHORTEST_PERIOD = 2 * (1 - 1e-5)  # spacings, allowing for rounding; a shorter wave is an alias


def lam_from_p(p: ArrayLike) -> Array:
    """(1 - p) / p: the lam of MATLAB's and de Boor's p. `p = 0` gives infinity.

    >>> float(lam_from_p(0.2))
    4.0
    """
    share = options.read_share(p, "p")
    lam = odds_against(share)
    return _result(arrays.namespace(share).where(lam >= 0, lam, np.nan), p)


def p_from_lam(lam: ArrayLike) -> Array:
    """1 / (1 + lam). In float32 it rounds to 1 for lam below 6e-8, so prefer to keep lam.

    >>> float(p_from_lam(3.0))
    0.25
    """
    checked = options.read_lam(lam)
    return _result(
        arrays.namespace(checked).where(checked >= 0, 1 / (1 + abs(checked)), np.nan), lam
    )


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
        options.read_length(period, "period"),
        options.read_share(response, "response"),
        options.read_length(spacing, "spacing"),
    )
    ratio = length / step
    arrays.refuse(ratio, lambda v: v < _SHORTEST_PERIOD, "period / spacing must be at least 2")
    log_lam = log_lam_from_period(length, share, step, options.read_order(degree))
    return _result(exp_of(log_lam), period, response, spacing)


def frequency_response(
    frequency: ArrayLike, *, lam: ArrayLike, degree: int = 3, spacing: ArrayLike = 1.0
) -> Array:
    """The share of its amplitude that a wave keeps, for unit weights on an endless even grid.

    `frequency` is in cycles for each unit of x.

    >>> round(float(frequency_response(1 / 32, lam=lam_from_period(32.0))), 4)
    0.5
    """
    cycles, stiffness, step = _promoted(
        arrays.as_floats(frequency, "frequency"),
        options.read_lam(lam),
        options.read_length(spacing, "spacing"),
    )
    xp = arrays.namespace(cycles)
    log_damping = _log_damping(cycles * step, step, options.read_order(degree))
    passes = log_damping == -np.inf  # a constant passes whatever lam is
    log_odds = xp.where(passes, -np.inf, log_of(stiffness) + xp.where(passes, 0, log_damping))
    return _result(1 / (1 + exp_of(log_odds)), frequency, lam, spacing)


def log_lam_from_period(period: Any, response: Any, spacing: Any, order: int) -> Any:
    """NaN for a period that the grid cannot carry."""
    xp = arrays.namespace(period, response, spacing)
    log_odds = log_of(odds_against(response))
    log_damping = _log_damping(spacing / period, spacing, order)
    log_lam = xp.where(
        xp.isinf(log_odds), log_odds, xp.nan_to_num(log_odds, nan=np.nan) - log_damping
    )
    return xp.where(period >= _SHORTEST_PERIOD * spacing, log_lam, np.nan)


def exp_of(log_lam: Any) -> Any:
    """exp, with a gradient of 0 where it is infinite or NaN."""
    xp = arrays.namespace(log_lam)
    fits = log_lam < math.log(np.finfo(log_lam.dtype).max) - 1e-3
    beyond = xp.where(xp.isnan(log_lam), log_lam, np.inf)
    return xp.where(fits, xp.exp(xp.where(fits, log_lam, 0)), beyond)


def _log_damping(cycles_per_site: Any, spacing: Any, order: int) -> Any:
    """A wave keeps the share 1 / (1 + lam * damping)."""
    xp, angle = arrays.namespace(cycles_per_site), 2 * math.pi * cycles_per_site
    centre, *sides = _b_spline_at_integers(2 * order - 1)
    symbol = centre + sum(2 * value * xp.cos(k * angle) for k, value in enumerate(sides, 1))
    log_chord = log_of(abs(2 * xp.sin(angle / 2)))
    return 2 * order * log_chord - (2 * order - 1) * log_of(spacing) - xp.log(symbol)


@cache
def _b_spline_at_integers(degree: int) -> list[float]:
    """The centred B-spline at 0, 1, ..., from its truncated powers."""
    half = (degree + 1) // 2

    def value(k: int) -> Fraction:
        terms = [
            (-1) ** j * math.comb(degree + 1, j) * (half - k - j) ** degree for j in range(half - k)
        ]
        return Fraction(sum(terms), math.factorial(degree))

    return [float(value(k)) for k in range(half)]


def _promoted(*numbers: Any) -> list[Any]:
    """Broadcast together: in float64 on the host, or in the type of the JAX arrays among them."""
    on_device = [number for number in numbers if isinstance(number, jax.Array)]
    if not on_device:
        return list(np.broadcast_arrays(*numbers))
    dtype = arrays.working_dtype(*on_device)
    return list(jnp.broadcast_arrays(*(jnp.asarray(number, dtype) for number in numbers)))


def _result(value: Any, *given: Any) -> Array:
    typed = [item for item in given if isinstance(item, jax.Array | np.ndarray | np.generic)]
    with np.errstate(over="ignore"):
        return jnp.asarray(value.astype(arrays.working_dtype(*typed)))
