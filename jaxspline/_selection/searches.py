"""The searches, each for any scalar function of log lam."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._selection import descent
from jaxspline._selection.minimisers import Brent, BrentRules, Polish, vertex
from jaxspline._selection.stages import Point, Range, Reading, Settle, Walk, run, select

NAMES = ("global", "golden", "brent", "gradient")
_GRID_POINTS = 13

Objective = Callable[[Array], Array]


class Golden(NamedTuple):
    """`"golden"`, bracketing in strides of this length."""

    stride: float


class Found(NamedTuple):
    log_lam: Array
    at_bound: Array
    converged: Array
    evaluations: Array


def minimise(
    objective: Objective, range_: Range, search: Any, on_grid: Objective | None = None
) -> Found:
    """`on_grid` is the same objective, in a form that suits a lam common to a whole tile."""
    if isinstance(search, Golden):
        stride = jnp.full_like(range_.stride, search.stride)
        return minimise(objective, range_._replace(stride=stride), "golden")
    if search == "global":
        return _global(objective, on_grid or objective, range_)
    if search == "gradient":
        return _follow_slope(descent.with_slope(objective), range_)
    if search in ("golden", "brent"):
        rules = _rules(range_)._replace(parabolic=search == "brent")
        if search == "golden":
            rules = rules._replace(tolerance=16 * float(jnp.finfo(range_.start.dtype).eps) ** 0.5)
        return _close_in(
            objective,
            range_,
            Walk.start(range_),
            lambda walk: Brent.within(rules, walk.behind, walk.best, walk.ahead),
        )
    best, evaluations, converged = descent.optimise(objective, range_, search)
    end, extra, _ = run(lambda at: Reading(objective(at)), Settle.start(range_, best))
    return Found(end.best.at, end.at_bound, converged | end.at_bound, evaluations + extra)


def find_root(rising: Objective, range_: Range) -> Found:
    """Where an increasing function crosses 0."""
    end, evaluations, converged = run(
        lambda at: Reading(jnp.zeros_like(at), rising(at)),
        descent.Secant.start(range_, has_values=False),
    )
    return Found(end.trial, jnp.bool(False), converged, evaluations)


def _rules(range_: Range) -> BrentRules:
    return BrentRules(tolerance=Polish.spacing(range_.start) / 8)


def _follow_slope(objective: Callable[[Array], Reading], range_: Range) -> Found:
    end, evaluations, converged = run(
        objective, descent.Secant.start(range_), lambda secant: Settle.start(range_, secant.best)
    )
    return Found(end.best.at, end.at_bound, converged, evaluations)


def _close_in(objective: Objective, range_: Range, *stages: Any) -> Found:
    end, evaluations, converged = run(
        lambda at: Reading(objective(at)),
        *stages,
        lambda brent: Settle.start(range_, brent.best),
        Polish.start,
    )
    return Found(end.centre, end.at_bound, converged, evaluations)


def _global(objective: Objective, on_grid: Objective, range_: Range) -> Found:
    """Refine the best cell of a grid, and then the next best dip if that might go deeper."""
    core = jnp.linspace(range_.credible, range_.core_upper, _GRID_POINTS)
    values = jnp.nan_to_num(lax.map(on_grid, core), nan=jnp.inf, posinf=jnp.inf)
    # The outermost cells reach to the bounds, where nothing is known yet.
    points = jnp.concatenate([range_.lower[None], core, range_.upper[None]])
    padded = Point(points, jnp.pad(values, 1, constant_values=jnp.inf))
    left, middle, right = (Point(*(a[k : k + len(core)] for a in padded)) for k in range(3))
    positions = jnp.arange(len(core), dtype=jnp.int32)
    best = positions.max(where=values <= values.min() + range_.noise, initial=0)

    # A parabola is a rough guide, so allow a dip twice the depth that it shows.
    hopes = 2 * vertex(middle, left, right).value - values
    # The outer cells have no parabola: extend the upper one's fall, and give the lower its doubt.
    hopes = hopes.at[-1].add(2 * (values[-1] - values[-2]))
    hopes = hopes.at[0].add(-range_.doubt)
    dips = (values < left.value - range_.noise) & (values <= right.value) & (positions != best)
    hopes = jnp.where(dips, hopes, jnp.inf)
    rules = _rules(range_)._replace(near_enough=Polish.spacing(values))

    def refine(cell: Array) -> Brent:
        return Brent.within(rules, *jax.tree.map(lambda a: a[cell], (left, middle, right)))

    def rival(first: Brent) -> _Rival:
        hopeless = hopes.min() >= first.best.value
        return _Rival(first.best, select(hopeless, first, refine(hopes.argmin())))

    found = _close_in(objective, range_, refine(best), rival)
    return found._replace(evaluations=found.evaluations + len(core))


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
