"""Evaluate, differentiate and integrate the piecewise polynomial of one series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan
from jaxspline._curves.gaps import in_long_gap


class Pieces(NamedTuple):
    """Derivatives with respect to x / unit, just right of each sorted knot.

    A curve on a cycle repeats the pieces from its first knot to its last. Integrating it adds a
    polynomial, its `trend`, which is held as derivatives at the first knot.
    """

    knots: Any  # (knots,)
    derivatives: tuple[Array, ...]  # each (knots,), from the value up
    unit: Array
    first: Array  # the index of the first observed knot
    last: Array
    usable: Array  # if not, the derivatives are 0, so that NaN cannot reach a gradient
    observed: Any  # (knots,), or None from format 1
    trend: Any = None  # a tuple, on a cycle
    rounding: Any = None  # how large rounding alone may be, if this curve is a derivative
    length: Any = None  # of a cycle; the last knot holds it only to rounding

    @property
    def cycle(self) -> Array | None:
        if self.trend is None or self.length is not None:
            return self.length
        return self.knots[self.last] - self.knots[0]  # as format 2 stored it


def taylor(derivatives: Sequence[Array], step: Array) -> Array:
    """The value `step` further on."""
    value = jnp.zeros_like(step)
    for k in reversed(range(len(derivatives))):
        value = derivatives[k] + value * (step / (k + 1))
    return value


def fold(x: Array, start: Array, cycle: Array, rounding: Array | float = 0.0) -> Array:
    """Into [start, start + cycle). Within `rounding` of the end counts as the start."""
    turns = jnp.floor(lax.stop_gradient((x - start + rounding) / cycle))
    return x - jnp.where(jnp.isfinite(x), turns, 0) * cycle


def evaluate(
    nu: int,
    tail: int,
    extrapolate: str,
    plan: Plan,
    pieces: Pieces,
    t: Array,
    max_gap: Array | None = None,
) -> Array:
    """Derivative nu at t. A natural end keeps `tail` Taylor terms."""
    return per_unit(_scaled(nu, tail, extrapolate, plan, pieces, t, max_gap), pieces.unit, nu)


def domain(_: Plan, pieces: Pieces) -> tuple[Array, Array]:
    """The first and the last observed knot. Pins, and the end of a cycle, may lie beyond them."""
    if pieces.observed is None:
        return pieces.knots[pieces.first], pieces.knots[pieces.last]
    first = pieces.observed.argmax()
    last = len(pieces.knots) - 1 - pieces.observed[::-1].argmax()
    return pieces.knots[first], pieces.knots[last]


def derivatives(tail: int, plan: Plan, pieces: Pieces, t: Array) -> list[Array]:
    return [evaluate(nu, tail, "natural", plan, pieces, t) for nu in range(len(pieces.derivatives))]


def scaled_derivatives(
    tail: int, extrapolate: str, plan: Plan, pieces: Pieces, t: Array
) -> list[Array]:
    """All of them at t, with respect to x / unit."""
    orders = range(len(pieces.derivatives))
    return [_scaled(nu, tail, extrapolate, plan, pieces, t, None) for nu in orders]


def _scaled(
    nu: int,
    tail: int,
    extrapolate: str,
    plan: Plan,
    pieces: Pieces,
    t: Array,
    max_gap: Array | None,
) -> Array:
    knots = pieces.knots
    cycle = pieces.cycle
    start, end = knots[pieces.first], knots[pieces.last]
    known = jnp.isfinite(t) & pieces.usable
    t = jnp.where(jnp.isfinite(t), t, knots[0])
    trend = taylor((pieces.trend or ())[nu:], (t - knots[0]) / pieces.unit)
    if cycle is not None:
        t = fold(t, knots[0], jnp.where(cycle > 0, cycle, 1))
        extrapolate = "polynomial"
    piece = jnp.searchsorted(knots, t, side="right") - 1
    if max_gap is not None:
        points = t, jnp.maximum(piece, 0)
        known &= ~in_long_gap(plan.reductions, knots, pieces.observed, cycle, max_gap, points)
    if extrapolate == "polynomial":  # the outermost pieces that have a length
        lowest = jnp.searchsorted(knots, start, side="right") - 1
        highest = jnp.maximum(jnp.searchsorted(knots, end, side="left") - 1, lowest)
        piece = jnp.clip(piece, lowest, highest)
        in_tail = jnp.zeros_like(known)
    else:
        piece = jnp.clip(piece, pieces.first, pieces.last)
        in_tail = (t < start) | (t >= end)
    if extrapolate == "nan":
        known &= (t >= start) & (t <= end)
    derivatives = [
        derivative[piece] if k < tail else jnp.where(in_tail, 0, derivative[piece])
        for k, derivative in enumerate(pieces.derivatives)
    ]
    values = taylor(derivatives[nu:], (t - knots[piece]) / pieces.unit)
    return jnp.where(known, values + trend if pieces.trend else values, jnp.nan)


def per_unit(value: Array, unit: Array, nu: int) -> Array:
    """Divide by unit^nu, a power that may overflow although the result does not."""
    for _ in range(nu):
        value = lax.optimization_barrier(value / unit)  # or XLA would form the power after all
    return value


def rounding_of(pieces: Pieces, nu: int) -> Array:
    """How large rounding alone may make derivative nu, with respect to x / unit."""
    if pieces.rounding is not None:
        return lax.stop_gradient(pieces.rounding)
    values = lax.stop_gradient(pieces.derivatives[0])
    eps = jnp.finfo(pieces.unit.dtype).eps
    positions = jnp.arange(len(values), dtype=jnp.int32)
    values = values[jnp.clip(positions, pieces.first, pieces.last)]
    size = abs(values).max()
    # An offset is taken off before the sweeps. So it rounds a value only once, when it is added
    # back, and a derivative only through the digits that it has cost the data.
    if nu:
        return 8 * eps * (jnp.minimum(size, 1000 * jnp.ptp(values)) + 8 * eps * size)
    return eps * jnp.clip(32 * jnp.ptp(values), size, 8 * size)


def derivative(nu: int, _: Plan, pieces: Pieces) -> Pieces:
    def lowered(derivatives: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(per_unit(a, pieces.unit, nu) for a in derivatives[nu:])

    kept = lowered(pieces.derivatives) or (jnp.zeros_like(pieces.knots),)
    rounding = per_unit(rounding_of(pieces, nu), pieces.unit, nu)
    trend = pieces.trend and lowered(pieces.trend)
    return pieces._replace(derivatives=kept, trend=trend, rounding=rounding)


def antiderivative(_: Plan, pieces: Pieces) -> Pieces:
    """The integral from the first observed knot."""
    derivatives = [derivative * pieces.unit for derivative in pieces.derivatives]
    steps = jnp.diff(pieces.knots) / pieces.unit
    areas = taylor([jnp.zeros_like(steps), *(a[:-1] for a in derivatives)], steps)
    areas = jnp.where(jnp.arange(len(steps), dtype=jnp.int32) >= pieces.first, areas, 0)
    integral = jnp.pad(jnp.cumsum(areas), (1, 0))
    trend = None
    if pieces.trend is not None:  # only the part without the mean integrates to a cycle again
        reach = (pieces.knots - pieces.knots[0]) / pieces.unit
        mean = integral[-1] / jnp.where(reach[-1] > 0, reach[-1], 1)
        integral = integral - mean * reach
        derivatives[0] = derivatives[0] - mean
        constant, *rest = [a * pieces.unit for a in pieces.trend] or [0]
        trend = jnp.zeros_like(mean), mean + constant, *rest
    return pieces._replace(derivatives=(integral, *derivatives), trend=trend, rounding=None)
