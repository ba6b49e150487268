"""Choose lam for a batch, and differentiate the choice through the equation that it satisfies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan, Task, Work
from jaxspline._backend.primitive import per_series
from jaxspline._model import Design, Model, Selection
from jaxspline._numerics.tangents import moves, restrict, sparse_jvp
from jaxspline._selection.objectives import Objective, objective_of, totals_at
from jaxspline._selection.pool import Pool
from jaxspline._selection.repeats import MergedRows, like_leaders, merge_copies
from jaxspline._selection.searches import Found
from jaxspline._selection.space import SearchSpace, search_space
from jaxspline._selection.stages import Range
from jaxspline._series.series import Series


class _Survey(NamedTuple):
    """What is found out once about each series, whatever lam is."""

    spaces: SearchSpace
    leaders: Array | None  # of rows that were recorded twice


def choose(model: Model, design: Design, y: Array) -> Found:
    """The result has the batch's rank. A bad start or target gives a log lam of NaN."""
    selection = _selection(model)
    init = lax.stop_gradient(design.log_init)
    design, valid = checked_target(design, model.order)
    design = design._replace(log_init=None)

    fixed = lax.stop_gradient((design, y))
    if selection.pooled:
        survey = _each(_survey, Task(Work.DIAGNOSE, model), *fixed, None)
        objective = _pooled(model, *fixed, survey)
        init = None if init is None else Pool(survey.spaces).mean(init)
        found = objective.solve(selection.search, init)
        start = objective.space.range.start
    else:
        search = partial(_search, selection)
        task = Task(Work.SEARCH, model)
        found, survey = _each(search, task, *fixed, None, init, like=_like_a_search)
        start = survey.spaces.range.start

    interior = jnp.isfinite(found.log_lam) & ~found.at_bound
    root = _root(model, design, y, survey, jnp.where(interior, found.log_lam, start))
    found = found._replace(log_lam=jnp.where(interior, root, found.log_lam))
    if selection.pooled:
        found = Found(*(value.reshape((1,) * (y.ndim - 1)) for value in found))
    return found._replace(log_lam=jnp.where(valid, found.log_lam, y.dtype.type(jnp.nan)))


def checked_target(design: Design, harmless: float) -> tuple[Design, Array]:
    """The design with a usable target, and whether its own target and start were."""
    valid = jnp.bool(True) if design.log_init is None else ~jnp.isnan(design.log_init)
    if design.target is None:
        return design, valid
    in_range = (design.target >= 0) & (design.target < jnp.inf)
    return design._replace(target=jnp.where(in_range, design.target, harmless)), valid & in_range


def _selection(model: Model) -> Selection:
    assert model.selection is not None
    return model.selection


def _each(function: Callable[..., Any], task: Task, *operands: Any, like: Any = None) -> Any:
    """`function(evidence, target, *extras)` over the batch. Any known leaders follow y."""

    def kernel(plan: Plan, design: Design, y: Array, leaders: Array | None, *extras: Any) -> Any:
        series = Series.of(plan, design, y)
        return function(plan, merge_copies(series, leaders), design.target, *extras)

    return per_series(kernel, task, *operands, like=like)


def _like_a_search(plan: Plan, design: Design, y: Array, *_: Any) -> tuple[Found, _Survey]:
    number = y[0]
    flag = jnp.bool(True)
    range_ = Range(*[number] * len(Range._fields))
    space = SearchSpace(range_, number, number, number, flag, flag, number, number)
    survey = _Survey(space, like_leaders(plan.model, design.x))
    return Found(number, flag, flag, jnp.int32(0)), survey


def _survey(plan: Plan, rows: MergedRows, _: Any) -> _Survey:
    return _Survey(search_space(rows.series), rows.leaders)


def _search(
    selection: Selection, plan: Plan, rows: MergedRows, target: Any, init: Any
) -> tuple[Found, _Survey]:
    objective = objective_of(selection.criterion, plan, rows.series, target)
    return objective.solve(selection.search, init), _Survey(objective.space, rows.leaders)


def _pooled(model: Model, design: Design, y: Array, survey: _Survey) -> Objective:
    pool = Pool(survey.spaces)
    criterion = _selection(model).criterion

    def of_series(plan: Plan, rows: MergedRows, target: Any, at: Array) -> Any:
        return totals_at(criterion, plan.sweeps, rows.series, target, at)

    def totals(at: Array) -> Any:
        at = at.reshape((1,) * (y.ndim - 1))
        each = _each(of_series, Task(Work.DIAGNOSE, model), design, y, survey.leaders, at)
        return pool.totals(criterion, each)

    target = design.target
    if target is not None:
        target = pool.sum(target) if criterion == "df" else pool.mean(target)
    return Objective(criterion, pool.space(), totals, target)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(model: Model, design: Design, y: Array, survey: _Survey, at: Array) -> Array:
    """`at`, known to be where the objective's condition is 0."""
    return at


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """condition(data, root) = 0, so d root = -d condition / (its slope in the root)."""
    design, y, survey, _ = primals
    selection = _selection(model)
    root = _root(model, *primals)
    if not any(map(moves, jax.tree.leaves(tangents[:2]))):
        return root, jnp.zeros_like(root)

    def of_series(
        plan: Plan, rows: MergedRows, target: Any, space: SearchSpace, at: Array
    ) -> Array:
        return objective_of(selection.criterion, plan, rows.series, target, space).condition(at)

    def condition(design: Design, y: Array, at: Array) -> Array:
        if selection.pooled:
            return _pooled(model, design, y, survey).condition(at)
        task = Task(Work.SEARCH, model, takes_slope=selection.criterion != "df")
        operands = design, y, survey.leaders, survey.spaces, at
        return _each(of_series, task, *operands, like=lambda *operands: operands[-1])

    if selection.pooled:
        _, change = sparse_jvp(partial(condition, at=root), (design, y), tangents[:2])
        _, slope = jax.jvp(partial(condition, design, y), (root,), (jnp.ones_like(root),))
    else:
        change, slope = _change_and_slope(condition, (design, y), tangents[:2], root)
    rises = slope > jnp.finfo(slope.dtype).eps
    return root, jnp.where(rises, -change / jnp.where(rises, slope, 1), 0)


def _change_and_slope(
    condition: Callable[..., Array], data: Any, tangents: Any, root: Array
) -> Any:
    """Each series has a condition of its own, so one gradient gives both."""
    leaves, tree = jax.tree.flatten(data)
    changes = jax.tree.leaves(tangents)
    batch = root.shape
    moving = [position for position, change in enumerate(changes) if moves(change)]

    def of_leaves(at: Array, *leaves: Array) -> Array:
        return condition(*jax.tree.unflatten(tree, leaves), at)

    # A leaf that the series share gets a copy for each.
    own = [
        leaves[i] + jnp.zeros_like(root).reshape(batch + (1,) * (leaves[i].ndim - len(batch)))
        for i in moving
    ]
    restricted = restrict(of_leaves, [root, *leaves], [0, *(i + 1 for i in moving)])
    value, pull_back = jax.vjp(restricted, root, *own)
    slope, *gradients = pull_back(jnp.ones_like(value))
    parts = [gradient * changes[i] for gradient, i in zip(gradients, moving, strict=True)]
    return sum(part.sum(range(len(batch), part.ndim)) for part in parts), slope
