"""The searches, each for any scalar function of log lam."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._backend.plan import Loops
from jaxspline._model import Golden
from jaxspline._selection import descent
from jaxspline._selection.minimisers import Brent, BrentRules, Polish
from jaxspline._selection.stages import Point, Range, Reading, Settle, Walk, run, select

GRID_POINTS = 13
_PLAIN = Loops()

Objective = Callable[[Array], Array]
Reader = Callable[[Array], Reading]


class Found(NamedTuple):
    log_lam: Array
    at_bound: Array
    converged: Array
    evaluations: Array


def minimise(
    objective: Objective,
    range_: Range,
    search: Any,
    quick: Reader | None = None,
    loops: Loops = _PLAIN,
) -> Found:
    """`quick` is the same objective, in a form for the searches that need no derivative."""
    read = quick or (lambda at: Reading(objective(at)))
    if isinstance(search, Golden):
        stride = jnp.full_like(range_.stride, search.stride)
        return minimise(objective, range_._replace(stride=stride), "golden", quick, loops)
    if search == "global":
        return _global(read, loops, range_)
    if search == "gradient":
        return _follow_slope(descent.with_slope(objective), loops, range_)
    if search in ("golden", "brent"):
        rules = _rules(range_)._replace(parabolic=search == "brent")
        if search == "golden":
            rules = rules._replace(tolerance=16 * float(jnp.finfo(range_.start.dtype).eps) ** 0.5)
        return _close_in(
            read,
            loops,
            range_,
            Walk.start(range_),
            lambda walk: Brent.within(rules, walk.behind, walk.best, walk.ahead),
        )
    best, evaluations, converged = descent.optimise(objective, range_, search)
    end, extra, *_ = run(lambda at: Reading(objective(at)), Settle.start(range_, best))
    return Found(end.best.at, end.at_bound, converged | end.at_bound, evaluations + extra)


def find_root(rising: Objective, range_: Range, loops: Loops = _PLAIN) -> Found:
    """Where an increasing function crosses 0."""
    end, evaluations, converged, _ = run(
        lambda at: Reading(jnp.zeros_like(at), rising(at)),
        descent.Secant.start(range_, has_values=False),
        compound=loops.compound,
    )
    return Found(end.trial, jnp.bool(False), converged, evaluations)


def _rules(range_: Range) -> BrentRules:
    return BrentRules(tolerance=Polish.spacing(range_.start) / 8)


def _follow_slope(objective: Reader, loops: Loops, range_: Range) -> Found:
    end, evaluations, converged, _ = run(
        objective,
        descent.Secant.start(range_),
        lambda secant: Settle.start(range_, secant.best),
        compound=loops.compound,
    )
    return Found(end.best.at, end.at_bound, converged, evaluations)


def _close_in(read: Reader, loops: Loops, range_: Range, *stages: Any) -> Found:
    end, evaluations, converged, at_lower_limit = run(
        read,
        *stages,
        lambda brent: Settle.start(range_, brent.best),
        Polish.start,
        compound=loops.compound,
    )
    return Found(end.centre, end.at_bound | at_lower_limit, converged, evaluations)


def _global(read: Reader, loops: Loops, range_: Range) -> Found:
    """Refine the best cell of a grid, and then the next best dip if that might go deeper."""
    core = jnp.linspace(range_.credible, range_.core_upper, GRID_POINTS)
    values = loops.map_grid(lambda at: read(at).value, core)
    first, second, hope = loops.compound(_promising_cells)(range_, [*core], [*values])

    def rival(first: Brent) -> _Rival:
        return _Rival(first.best, select(hope >= first.best.value, first, second))

    found = _close_in(read, loops, range_, first, rival)
    return found._replace(evaluations=found.evaluations + len(core))


def _promising_cells(
    range_: Range, core: list[Array], values: list[Array]
) -> tuple[Brent, Brent, Array]:
    """The best cell; the next best dip, and how low that might go."""
    unknown = jnp.full_like(range_.start, jnp.inf)
    values = [select(value < unknown, value, unknown) for value in values]
    # The outermost cells reach to the bounds, where nothing is known yet.
    points = [*map(Point, [range_.lower, *core, range_.upper], [unknown, *values, unknown])]
    cells = list(zip(points, points[1:], points[2:], strict=False))
    best, as_good = cells[0], reduce(jnp.minimum, values) + range_.noise
    for cell in cells[1:]:
        best = select(cell[1].value <= as_good, cell, best)

    # A parabola is a rough guide, so allow a dip twice the depth that it shows. The outer cells
    # have none: give the lower one its doubt, and extend the upper one's fall.
    hopes = [b.value - _depth(a.value, b.value, c.value) for a, b, c in cells[1:-1]]
    hopes = [values[0] - range_.doubt, *hopes, values[-1] + 2 * (values[-1] - values[-2])]
    hope, second = unknown, best
    for own, (left, middle, right) in zip(hopes, cells, strict=True):
        is_dip = (middle.value < left.value - range_.noise) & (middle.value <= right.value)
        is_next = is_dip & (middle.at != best[1].at) & (own < hope)
        hope, second = select(is_next, (own, (left, middle, right)), (hope, second))
    rules = _rules(range_)._replace(near_enough=Polish.spacing(unknown))
    return Brent.within(rules, *best), Brent.within(rules, *second), hope


def _depth(left: Array, middle: Array, right: Array) -> Array:
    """Twice that of the parabola through three evenly spaced values, below the middle one."""
    bend = left + right - 2 * middle
    is_convex = (bend > 0) & (bend < jnp.inf)
    return jnp.where(is_convex, right - left, 0) ** 2 / jnp.where(is_convex, 4 * bend, 1)


class _Rival(NamedTuple):
    """A second refinement, which has to beat the first."""

    incumbent: Point
    brent: Brent

    @property
    def trial(self) -> Array:
        return self.brent.trial

    @property
    def finished(self) -> Array:
        return self.brent.finished

    @property
    def best(self) -> Point:
        return select(self.brent.best.value < self.incumbent.value, self.brent.best, self.incumbent)

    def tell(self, reading: Reading) -> "_Rival":
        return _Rival(self.incumbent, self.brent.tell(reading))
