"""Evaluate and integrate the piecewise polynomial of one series."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Pieces(NamedTuple):
    """Derivatives with respect to x / unit, just right of each sorted knot."""

    knots: Array
    derivatives: tuple[Array, ...]
    unit: Array
    first: Array  # the index of the first observed knot
    last: Array
    usable: Array  # if not, the derivatives are 0, so that NaN cannot reach a gradient


def taylor(derivatives: Sequence[Array], step: Array) -> Array:
    """The value `step` further on."""
    value = jnp.zeros_like(step)
    for k in reversed(range(len(derivatives))):
        value = derivatives[k] + value * (step / (k + 1))
    return value


def evaluate(pieces: Pieces, t: Array, nu: int, tail: int, extrapolate: str) -> Array:
    """Derivative nu with respect to x / unit. A natural end keeps `tail` Taylor terms."""
    knots = pieces.knots
    start, end = knots[pieces.first], knots[pieces.last]
    known = jnp.isfinite(t) & pieces.usable
    t = jnp.where(known, t, start)
    piece = jnp.searchsorted(knots, t, side="right") - 1
    if extrapolate == "polynomial":  # the outermost pieces that have a length
        lowest = jnp.searchsorted(knots, start, side="right") - 1
        highest = jnp.maximum(jnp.searchsorted(knots, end, side="left") - 1, lowest)
        piece, in_tail = jnp.clip(piece, lowest, highest), jnp.zeros_like(known)
    else:
        piece, in_tail = jnp.clip(piece, pieces.first, pieces.last), (t < start) | (t >= end)
    if extrapolate == "nan":
        known &= (t >= start) & (t <= end)
    derivatives = [
        derivative[piece] if k < tail else jnp.where(in_tail, 0, derivative[piece])
        for k, derivative in enumerate(pieces.derivatives)
    ]
    return jnp.where(known, taylor(derivatives[nu:], (t - knots[piece]) / pieces.unit), jnp.nan)


def per_unit(value: Array, unit: Array, nu: int) -> Array:
    """Divide by unit^nu, a power that may overflow although the result does not."""
    for _ in range(nu):
        value = lax.optimization_barrier(value / unit)  # or XLA would form the power after all
    return value


def antiderivative(pieces: Pieces) -> tuple[Array, ...]:
    """The derivatives of the integral from the first observed knot."""
    derivatives = [derivative * pieces.unit for derivative in pieces.derivatives]
    steps = jnp.diff(pieces.knots) / pieces.unit
    areas = taylor([jnp.zeros_like(steps), *(a[:-1] for a in derivatives)], steps)
    areas = jnp.where(jnp.arange(len(steps), dtype=jnp.int32) >= pieces.first, areas, 0)
    return (jnp.pad(jnp.cumsum(areas), (1, 0)), *derivatives)
