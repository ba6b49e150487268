"""The searches, each for any scalar function of log lam."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._backend.plan import Loops
from jaxspline._model import Golden
from jaxspline._selection import descent
from jaxspline._selection.grid import Refinement, survey
from jaxspline._selection.minimisers import Brent, BrentRules, spacing_for
from jaxspline._selection.stages import Bracketing, MoveToBound, Range, Reading, run

_PLAIN = Loops()

ScalarFunction = Callable[[Array], Array]
Reader = Callable[[Array], Reading]


class Found(NamedTuple):
    log_lam: Array
    at_bound: Array
    converged: Array
    evaluations: Array


def minimise(
    objective: ScalarFunction,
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
        refinement, tried = survey(read, range_, loops)
        found = _close_in(read, loops, range_, refinement)
        return found._replace(evaluations=found.evaluations + tried)
    if search == "gradient":
        return _follow_slope(descent.with_slope(objective), loops, range_)
    if search in ("golden", "brent"):
        rules = BrentRules(spacing_for(range_.start) / 8, parabolic=search == "brent")
        if search == "golden":
            rules = rules._replace(tolerance=16 * float(jnp.finfo(range_.start.dtype).eps) ** 0.5)
        return _close_in(
            read,
            loops,
            range_,
            Bracketing.start(range_),
            lambda bracket: Brent.within(rules, bracket.behind, bracket.best, bracket.ahead),
            lambda brent: Refinement.around(range_, brent.best),
        )
    best, evaluations, converged = descent.optimise(objective, range_, search)
    end, extra, *_ = run(lambda at: Reading(objective(at)), MoveToBound.start(range_, best))
    return Found(end.best.at, end.at_bound, converged | end.at_bound, evaluations + extra)


def find_root(rising: ScalarFunction, range_: Range, loops: Loops = _PLAIN) -> Found:
    """Where an increasing function crosses 0."""
    end, evaluations, converged, _ = run(
        lambda at: Reading(jnp.zeros_like(at), rising(at)),
        descent.Secant.start(range_, has_values=False),
        compound=loops.compound,
    )
    return Found(end.trial, jnp.bool(False), converged, evaluations)


def _follow_slope(objective: Reader, loops: Loops, range_: Range) -> Found:
    end, evaluations, converged, _ = run(
        objective,
        descent.Secant.start(range_),
        lambda secant: MoveToBound.start(range_, secant.best),
        compound=loops.compound,
    )
    return Found(end.best.at, end.at_bound, converged, evaluations)


def _close_in(read: Reader, loops: Loops, range_: Range, *stages: Any) -> Found:
    end, evaluations, converged, at_lower_limit = run(
        read,
        *stages,
        lambda refinement: MoveToBound.start(range_, refinement.best),
        compound=loops.compound,
    )
    return Found(end.best.at, end.at_bound | at_lower_limit, converged, evaluations)
