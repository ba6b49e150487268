"""Phases that close in on a minimum from the objective's values alone."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._selection.phases import Point, Reading, select

GOLDEN_FRACTION = (3 - math.sqrt(5)) / 2


def spacing_for(like: Array) -> float:
    """How far apart in log lam to take values, so that rounding hardly moves a fitted curve."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 9)


class BrentRules(NamedTuple):
    tolerance: float  # the shortest step; the search ends when the bracket is four of them
    relative_tolerance: float = 0.0
    parabolic: bool = True  # without parabolas, this is golden section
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
        width = high - low
        going = jnp.bool(False)
        return cls(rules, low, high, best, second, third, width, width, low, low, going)._aim()

    @classmethod
    def from_guess(cls, rules: BrentRules, low: Array, guess: Array, high: Array) -> "Brent":
        here = Point(guess, jnp.full_like(guess, jnp.inf))
        zero = jnp.zeros_like(guess)
        return cls(rules, low, high, here, here, here, zero, zero, guess, guess, jnp.bool(False))

    def tell(self, reading: Reading) -> "Brent":
        new = Point(self.trial, reading.value)
        best = self.best
        second = self.second
        third = self.third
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
        rules = self.rules
        here = self.best.at
        shortest = rules.tolerance + rules.relative_tolerance * abs(here)
        middle = (self.low + self.high) / 2
        larger_side = jnp.where(here >= middle, self.low, self.high) - here

        leap = _vertex(self.best, self.second, self.third) - here
        trusted = (abs(self.earlier_step) > shortest) & (abs(leap) < abs(self.earlier_step) / 2)
        trusted &= (here + leap > self.low) & (here + leap < self.high) & rules.parabolic
        crowded = jnp.minimum(here + leap - self.low, self.high - here - leap) < 2 * shortest
        leap = jnp.where(crowded, jnp.copysign(shortest, middle - here), leap)

        step = jnp.where(trusted, leap, rules.golden_fraction * larger_side)
        return replace(
            self,
            step=step,
            earlier_step=jnp.where(trusted, self.step, larger_side),
            trial=here + jnp.copysign(jnp.maximum(abs(step), shortest), step),
            finished=abs(larger_side) <= 2 * shortest,
        )


def _vertex(a: Point, b: Point, c: Point) -> Array:
    """The turning point of the parabola through three points; infinitely far if there is none."""
    ab = b.at - a.at
    ac = c.at - a.at
    bc = c.at - b.at
    distinct = (ab != 0) & (ac != 0) & (bc != 0) & jnp.isfinite(a.value + b.value + c.value)
    ab, ac, bc = (jnp.where(distinct, gap, 1) for gap in (ab, ac, bc))
    to_b, to_c = (jnp.where(distinct, point.value - a.value, 0) for point in (b, c))
    curvature = (to_c / ac - to_b / ab) / bc
    slope = to_b / ab - curvature * ab
    offset = -slope / jnp.where(curvature == 0, 1, 2 * curvature)
    return jnp.where(curvature == 0, jnp.inf, a.at + offset)
