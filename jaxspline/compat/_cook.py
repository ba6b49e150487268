"""Cook and Peters' p and dplR's `nyrs`, and their conversions to MATLAB's p and to lam."""

import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

import jaxspline as js
from jaxspline._inputs import readers
from jaxspline._inputs.alignment import aligned
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline._numerics.logs import odds_against
from jaxspline.compat._precision import ensure, floats, in_float64, plain


@in_float64
def p_from_nyrs(nyrs: ArrayLike, f: ArrayLike = 0.5) -> AnyArray:
    """MATLAB's p for the spline of `nyrs` years."""
    return p_from_cook_p(cook_p_from_nyrs(nyrs, f))


@in_float64
def nyrs_from_p(p: ArrayLike, f: ArrayLike = 0.5) -> AnyArray:
    """The period of the wave that keeps the share `f` at MATLAB's `p`."""
    return nyrs_from_cook_p(cook_p_from_p(p), _in_order_of(p, f))


@in_float64
def cook_p_from_p(p: ArrayLike) -> AnyArray:
    """Cook and Peters' p from MATLAB's: p / (1 - p) = 2 cook_p."""
    return _halved_inverse(plain(js.lam_from_p(floats(p, "p"))))


@in_float64
def p_from_cook_p(cook_p: ArrayLike) -> AnyArray:
    """MATLAB's p from Cook and Peters'."""
    return plain(js.p_from_lam(_halved_inverse(readers.read_lam(cook_p, "cook_p"))))


@in_float64
def cook_p_from_nyrs(nyrs: ArrayLike, f: ArrayLike = 0.5) -> AnyArray:
    """Cook and Peters' p for the spline of `nyrs` years."""
    years = floats(nyrs, "nyrs")
    ensure(years > 1, "nyrs must be greater than 1")
    return _halved_inverse(lam_from_nyrs(years, _in_order_of(nyrs, f)))


@in_float64
def nyrs_from_cook_p(cook_p: ArrayLike, f: ArrayLike = 0.5) -> AnyArray:
    """The period of the wave that keeps the share `f` at Cook and Peters' p."""
    odds = odds_against(readers.read_share(_in_order_of(cook_p, f), "f"))
    product = odds * readers.read_lam(cook_p, "cook_p")
    xp = namespace(product)
    # With s = sin(pi / nyrs)^2, the response is f where 24 s^2 = product (3 - 2 s).
    ensure(product <= 24 * (1 + 1e-12), "at this p, even a period of 2 keeps more than the share f")
    with np.errstate(divide="ignore"):
        sine_squared = xp.minimum(3 / (1 + xp.sqrt(1 + 72 / product)), 1)
        nyrs = math.pi / xp.arcsin(xp.sqrt(sine_squared))
    return plain(xp.where(product <= 24 * (1 + 1e-12), nyrs, np.nan))


@in_float64
def cook_response(frequency: ArrayLike, cook_p: ArrayLike) -> AnyArray:
    """Cook and Peters' u = 1 - 1 / (1 + p (cos 2 pi freq + 2) / (6 (cos 2 pi freq - 1)^2))."""
    lam = _halved_inverse(readers.read_lam(cook_p, "cook_p"))
    return plain(js.frequency_response(floats(frequency, "frequency"), lam=lam))


def _in_order_of(values: ArrayLike, f: ArrayLike) -> ArrayLike:
    """If both are labelled, f is matched to the values by label."""
    return cast(ArrayLike, aligned(f, values, "f", -1)) if getattr(f, "ndim", 0) else f


def _halved_inverse(value: AnyArray) -> AnyArray:
    """From lam to Cook and Peters' p, and back."""
    xp = namespace(value)
    return plain(xp.where(value == 0, np.inf, 0.5 / xp.where(value == 0, 1, value)))


def lam_from_nyrs(nyrs: AnyArray, f: ArrayLike) -> AnyArray:
    """A period below 2 is the alias of a longer one, and a period of 1 that of a constant."""
    xp = namespace(nyrs)
    alias = xp.where(nyrs == 1, np.inf, nyrs / xp.where((nyrs == 1) | (nyrs >= 2), 1, nyrs - 1))
    return plain(js.lam_from_period(alias, response=readers.read_share(f, "f")))
