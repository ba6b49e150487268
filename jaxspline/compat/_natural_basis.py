"""Woltring's basis for natural splines: the B-splines whose outer knots lie at infinity.

Write a knot as (position, weight): a site is (x, 1), and the two infinities are the directions
(-1, 0) and (1, 0). Coefficient j is then the spline's blossom at the 2m - 1 knots centred on site
j, and de Boor's algorithm evaluates it. No system is solved in either direction.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxspline._inputs.arrays import AnyArray, namespace


def _knot(x: AnyArray, index: AnyArray, origin: AnyArray) -> tuple[AnyArray, AnyArray]:
    """As columns, to broadcast over data sets."""
    xp = namespace(x, index, origin)
    inside = (index >= 0) & (index < len(x))
    position = xp.asarray(x)[xp.clip(index, 0, len(x) - 1)] - origin
    direction = xp.where(index < 0, -1, 1).astype(position.dtype)
    return xp.where(inside, position, direction)[:, None], inside.astype(position.dtype)[:, None]


def coefficients(x: AnyArray, derivatives: Sequence[AnyArray]) -> AnyArray:
    """From derivatives 0 to 2m - 1 just right of each site, each of shape (N, K)."""
    degree = len(derivatives) - 1
    sites = np.arange(len(x))
    symmetric: list[Any] = [1.0]  # the coefficients of the product of (weight + position z)
    for offset in range(-(degree // 2), degree // 2 + 1):
        position, weight = _knot(x, sites + offset, x)
        pairs = zip([*symmetric, 0.0], [0.0, *symmetric], strict=True)
        symmetric = [weight * same + position * lower for same, lower in pairs]
    terms = [symmetric[k] * derivatives[k] / math.perm(degree, k) for k in range(degree + 1)]
    return sum(terms[1:], start=terms[0])


def evaluate(x: AnyArray, c: AnyArray, t: AnyArray, nu: int, order: int) -> AnyArray:
    """Derivative nu at the points t, from c of shape (N, K)."""
    xp = namespace(x, c, t)
    degree = 2 * order - 1
    after = xp.searchsorted(xp.asarray(x), t, side="right")
    padded = xp.pad(c, ((order, order), (0, 0)))  # the natural end conditions are these zeros
    values = [padded[after + k] for k in range(degree + 1)]
    for level in range(degree):
        blended = []
        for k in range(degree - level):
            left, left_weight = _knot(x, after + k + level - degree, t)
            right, right_weight = _knot(x, after + k, t)
            # The argument is the direction (1, 0) once for each derivative, and then t, now (0, 1).
            low, high = (-right_weight, left_weight) if level < nu else (right, -left)
            width = right * left_weight - left * right_weight
            blended.append((low * values[k] + high * values[k + 1]) / width)
        values = blended
    return math.perm(degree, nu) * values[0]


def scale_constant(x: AnyArray, weights: AnyArray, order: int) -> AnyArray:
    """GCVSPL's EL: the size of the basis' jumps over the size of its values."""
    xp = namespace(x, weights)
    width = 2 * order + 1
    # Basis functions this far apart share no site, so one evaluation serves them all.
    combs = (np.arange(len(x))[:, None] % width == np.arange(width)).astype(x.dtype)
    jumps = xp.diff(xp.pad(evaluate(x, combs, x, 2 * order - 1, order), ((1, 0), (0, 0))), axis=0)
    return (abs(jumps) / weights[:, None]).sum() / xp.abs(evaluate(x, combs, x, 0, order)).sum()
