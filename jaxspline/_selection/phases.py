"""The parts that searches are made of, and the loop that runs them.

A phase proposes a `trial`, is told the objective there, and says when it is `finished`. All phases
of a search share one loop, so the objective is compiled once and the series of a batch need not
keep step with each other.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.compound import as_it_is

MAX_EVALUATIONS = 300
AS_GOOD_AS_THERE = 4.0  # in log lam; this near a bound, df is within about 0.002 of its limit


class Range(NamedTuple):
    """Where to search, in log lam. Each field is a scalar."""

    lower: Array
    upper: Array
    core_lower: Array  # the objective is not expected to turn between the core and the bounds
    core_upper: Array
    start: Array
    stride: Array  # a step too short to pass over a minimum
    noise: Array  # values closer than this cannot be told apart
    credible: Array  # a global search starts its grid here
    doubt: Array  # it looks below `credible` only if the value there is this near the best

    def in_tail(self, point: Array) -> Array:
        return (point < self.core_lower - self.stride) | (point > self.core_upper + self.stride)

    def is_as_good_as_bound(self, point: Array) -> Array:
        room = jnp.minimum(point - self.lower, self.upper - point)
        return (room <= 0) | (self.in_tail(point) & (room <= AS_GOOD_AS_THERE))


class Reading(NamedTuple):
    value: Array
    slope: Any = None  # an array, for the phases that follow it
    at_lower_limit: Any = None  # the objective cannot tell this point from the lower bound
    floor: Array | None = None  # no larger lam has a lower value than this


class Phase(Protocol):
    @property
    def trial(self) -> Array: ...
    @property
    def finished(self) -> Array: ...
    def tell(self, reading: Reading) -> Any: ...


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    def pick(a: Array, b: Array) -> Array:
        return a if a is b else lax.select(condition, a, b)

    return jax.tree.map(pick, chosen, otherwise)


class SearchEnd(NamedTuple):
    phase: Any  # the last
    evaluations: Array
    converged: Array  # every phase finished
    at_lower_limit: Array  # the lowest value read could not be told from that at the lower bound


def run(
    objective: Callable[[Array], Reading],
    first: Phase,
    *successors: Callable[[Any], Phase],
    compound: Callable[..., Any] = as_it_is,
) -> SearchEnd:
    """Each successor starts a phase from the one before it."""

    def unfinished(phases: list[Phase]) -> Array:
        return ~reduce(jnp.logical_and, [phase.finished for phase in phases])

    def state(phases: list[Phase], count: Array, lowest: tuple[Array, Array]) -> _SearchLoop:
        trial = phases[-1].trial
        for phase in reversed(phases[:-1]):
            trial = select(phase.finished, trial, phase.trial)
        return _SearchLoop(
            phases, count, lowest, trial, unfinished(phases) & (count < MAX_EVALUATIONS)
        )

    def begin(first: Phase) -> _SearchLoop:
        phases = [first]
        for start in successors:
            phases.append(start(phases[-1]))
        return state(phases, jnp.int32(0), (jnp.full_like(first.trial, jnp.inf), jnp.bool(False)))

    def tell(now: _SearchLoop, reading: Reading) -> _SearchLoop:
        told = [select(phase.finished, phase, phase.tell(reading)) for phase in now.phases]
        for k, start in enumerate(successors, 1):
            told[k] = select(unfinished(now.phases[:k]), start(told[k - 1]), told[k])
        new = (
            reading.value,
            jnp.bool(False if reading.at_lower_limit is None else reading.at_lower_limit),
        )
        return state(
            told, now.evaluations + 1, select(reading.value < now.lowest[0], new, now.lowest)
        )

    end = lax.while_loop(
        lambda now: now.going,
        lambda now: compound(tell)(now, objective(now.trial)),
        compound(begin)(first),
    )
    return SearchEnd(end.phases[-1], end.evaluations, ~unfinished(end.phases), end.lowest[1])


class _SearchLoop(NamedTuple):
    phases: list[Phase]
    evaluations: Array
    lowest: tuple[Array, Array]  # value read so far, and whether it was at the lower limit
    trial: Array
    going: Array


class Point(NamedTuple):
    at: Array
    value: Array


class Bracketing(NamedTuple):
    """Stride downhill until the objective rises or a bound is met. Flat ground leads upward."""

    range: Range
    behind: Point
    best: Point
    ahead: Point
    direction: Array
    steps: Array
    finished: Array

    @classmethod
    def start(cls, range_: Range) -> "Bracketing":
        here = Point(range_.start, jnp.full_like(range_.start, jnp.inf))
        return cls(range_, here, here, here, jnp.ones_like(here.at), jnp.int32(0), jnp.bool(False))

    @property
    def trial(self) -> Array:
        return self.ahead.at

    def tell(self, reading: Reading) -> "Bracketing":
        new = Point(self.trial, reading.value)
        falls = new.value <= self.best.value + self.range.noise
        turns = ~falls & (self.steps == 1)
        behind = select(falls, self.best, select(turns, new, self.behind))
        best = select(falls, new, self.best)
        direction = jnp.where(turns, -self.direction, self.direction)
        ahead = jnp.clip(
            best.at + direction * self.range.stride, self.range.lower, self.range.upper
        )
        risen = ~falls & ~turns
        finished = risen | ((ahead == best.at) & (self.steps > 0))
        ahead = select(risen, new, Point(ahead, best.value))
        return Bracketing(self.range, behind, best, ahead, direction, self.steps + 1, finished)


class MoveToBound(NamedTuple):
    """In a tail, move to the bound if it is no worse. A tail is too flat for a search to cross."""

    range: Range
    best: Point
    at_bound: Array
    finished: Array

    @classmethod
    def start(cls, range_: Range, best: Point) -> "MoveToBound":
        at_bound = range_.is_as_good_as_bound(best.at)
        return cls(range_, best, at_bound, at_bound | ~range_.in_tail(best.at))

    @property
    def trial(self) -> Array:
        return jnp.where(self.best.at > self.range.core_upper, self.range.upper, self.range.lower)

    def tell(self, reading: Reading) -> "MoveToBound":
        moves = reading.value <= self.best.value + self.range.noise
        best = select(moves, Point(self.trial, reading.value), self.best)
        return MoveToBound(self.range, best, moves, jnp.bool(True))
