"""Stages that close in on a minimum from the objective's values alone."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._selection.stages import Point, Reading, Settle, select

GOLDEN_FRACTION = (3 - math.sqrt(5)) / 2


class BrentRules(NamedTuple):
    tolerance: float  # the shortest step; the search ends when the bracket is four of them
    relative_tolerance: float = 0.0
    parabolic: bool = True  # without parabolas, this is golden section
    near_enough: float = 0.0  # also end when a trusted parabola moves less than this
    golden_fraction: float = GOLDEN_FRACTION


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Brent:
    """Brent's method: parabolic steps, and golden sections whenever those are in doubt."""

    rules: BrentRules = field(metadata={"static": True})
    low: Array
    high: Array
    best: Point
    second: Point
    third: Point
    step: Array
    earlier_step: Array
    last_tried: Array
    trial: Array
    finished: Array

    @classmethod
    def within(cls, rules: BrentRules, behind: Point, best: Point, ahead: Point) -> "Brent":
        """Start from a bracket whose three values are known."""
        low, high = jnp.minimum(behind.at, ahead.at), jnp.maximum(behind.at, ahead.at)
        second, third = select(behind.value < ahead.value, (behind, ahead), (ahead, behind))
        width, going = high - low, jnp.bool(False)
        return cls(rules, low, high, best, second, third, width, width, low, low, going)._aim()

    @classmethod
    def from_guess(cls, rules: BrentRules, low: Array, guess: Array, high: Array) -> "Brent":
        here, zero = Point(guess, jnp.full_like(guess, jnp.inf)), jnp.zeros_like(guess)
        return cls(rules, low, high, here, here, here, zero, zero, guess, guess, jnp.bool(False))

    def tell(self, reading: Reading) -> "Brent":
        new, best, second, third = (
            Point(self.trial, reading.value),
            self.best,
            self.second,
            self.third,
        )
        improves = new.value <= best.value
        inner, outer = select(improves, (new.at, best.at), (best.at, new.at))
        is_second = (new.value <= second.value) | (second.at == best.at)
        is_third = (new.value <= third.value) | (third.at == best.at) | (third.at == second.at)
        ranking = select(is_third, (best, second, new), (best, second, third))
        ranking = select(is_second, (best, new, second), ranking)
        ranking = select(improves, (new, best, second), ranking)
        best, second, third = select(new.at == best.at, (new, new, new), ranking)
        return replace(
            self,
            low=jnp.where(outer < inner, outer, self.low),
            high=jnp.where(outer > inner, outer, self.high),
            best=best,
            second=second,
            third=third,
            last_tried=new.at,
        )._aim()

    def _aim(self) -> "Brent":
        rules, here = self.rules, self.best.at
        shortest = rules.tolerance + rules.relative_tolerance * abs(here)
        middle = (self.low + self.high) / 2
        larger_side = jnp.where(here >= middle, self.low, self.high) - here

        leap = _vertex(self.best, self.second, self.third) - here
        trusted = (abs(self.earlier_step) > shortest) & (abs(leap) < abs(self.earlier_step) / 2)
        trusted &= (here + leap > self.low) & (here + leap < self.high) & rules.parabolic
        arrived = (
            trusted & (abs(leap) < rules.near_enough) & (abs(self.step) < 16 * rules.near_enough)
        )
        crowded = jnp.minimum(here + leap - self.low, self.high - here - leap) < 2 * shortest
        leap = jnp.where(crowded, jnp.copysign(shortest, middle - here), leap)

        step = jnp.where(trusted, leap, rules.golden_fraction * larger_side)
        return replace(
            self,
            step=step,
            earlier_step=jnp.where(trusted, self.step, larger_side),
            trial=here + jnp.copysign(jnp.maximum(abs(step), shortest), step),
            finished=arrived | (abs(larger_side) <= 2 * shortest),
        )


def _vertex(a: Point, b: Point, c: Point) -> Array:
    """The turning point of the parabola through three points; infinitely far if there is none."""
    ab, ac, bc = b.at - a.at, c.at - a.at, c.at - b.at
    distinct = (ab != 0) & (ac != 0) & (bc != 0) & jnp.isfinite(a.value + b.value + c.value)
    ab, ac, bc = (jnp.where(distinct, gap, 1) for gap in (ab, ac, bc))
    to_b, to_c = (jnp.where(distinct, point.value - a.value, 0) for point in (b, c))
    curvature = (to_c / ac - to_b / ab) / bc
    slope = to_b / ab - curvature * ab
    offset = -slope / jnp.where(curvature == 0, 1, 2 * curvature)
    return jnp.where(curvature == 0, jnp.inf, a.at + offset)


class Polish(NamedTuple):
    """Fit a quartic to five widely spaced values, and go to its minimum.

    Comparing values locates a minimum only to the square root of their noise. This takes it to
    nearly full precision, which float32 and finite differences of the whole fit both need.
    """

    centre: Array
    values: tuple[Array, ...]  # at centre + spacing * (-2, -1, 1, 2, 0)
    known: Array
    rounds: Array
    at_bound: Array
    finished: Array

    @staticmethod
    def spacing(like: Array) -> float:
        return float(jnp.finfo(like.dtype).eps) ** (1 / 9)

    @classmethod
    def start(cls, settled: Settle) -> "Polish":
        (centre, value), zero = settled.best, jnp.int32(0)
        return cls(centre, (value,) * 5, zero, zero, settled.at_bound, settled.at_bound)

    @property
    def trial(self) -> Array:
        offset = jnp.where(self.known == 4, 0, self.known - 2 + (self.known >= 2).astype(jnp.int32))
        return self.centre + self.spacing(self.centre) * offset.astype(self.centre.dtype)

    def tell(self, reading: Reading) -> "Polish":
        values = tuple(
            select(self.known == k, reading.value, old) for k, old in enumerate(self.values)
        )
        offset = _quartic_minimum(*(value - values[4] for value in values[:4]))
        moved = Polish(
            self.centre + self.spacing(self.centre) * offset,
            values,
            jnp.int32(0),
            self.rounds + 1,
            self.at_bound,
            (abs(offset) <= 2) | (self.rounds == 2),
        )
        complete = self.known == jnp.where(self.rounds == 0, 3, 4)  # at first the centre is known
        return select(complete, moved, self._replace(values=values, known=self.known + 1))


def _quartic_minimum(far_left: Array, left: Array, right: Array, far_right: Array) -> Array:
    """Newton steps on the quartic through these values and 0 at 0, or 0 if it is not convex."""
    odd, far_odd = (right - left) / 2, (far_right - far_left) / 2
    even, far_even = (right + left) / 2, (far_right + far_left) / 2
    first, second = (8 * odd - far_odd) / 6, (16 * even - far_even) / 6
    third, fourth = far_odd - 2 * odd, 2 * far_even - 8 * even
    offset = jnp.zeros_like(first)
    for _ in range(3):
        slope = first + offset * (second + offset * (third / 2 + offset * fourth / 6))
        curvature = second + offset * (third + offset * fourth / 2)
        step = jnp.where(curvature > 0, slope / jnp.where(curvature > 0, curvature, 1), 0)
        offset = jnp.clip(offset - step, -4, 4)
    return offset
