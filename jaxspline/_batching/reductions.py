"""Several reductions of a series in one pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._batching.columns import Column
from jaxspline._batching.program import FUSES_LOOPS, Plan

_ROW = 256  # sites of one series that are reduced side by side
# Lengths at which a plain sum would split the loop of a search, and threads would not repay that.
_SUMMED_IN_ROWS = range(2**12, 2**15)


class Reduction(NamedTuple):
    whole: Callable[[Array], Array]
    pair: Callable[[Array, Array], Array]
    start: float


Terms = dict[str, tuple[Reduction, Array]]

SUM = Reduction(lambda terms: terms.sum(dtype=terms.dtype), jnp.add, 0)
LEAST = Reduction(jnp.min, lambda a, b: jnp.where(b < a, b, a), jnp.inf)
MOST = Reduction(jnp.max, lambda a, b: jnp.where(b > a, b, a), -jnp.inf)
ANY = Reduction(jnp.any, jnp.logical_or, False)


def summarise(
    plan: Plan, terms: Callable[..., Terms], *columns: Column, in_parts: bool
) -> dict[str, Array]:
    """Reduce what the elementwise function `terms` gives for each site. There is no gradient.

    On a CPU this is a loop, which XLA can compile into one kernel with the sweeps around it. Its
    sums are good enough for a scale, but not for a result.
    """
    arrays = lax.stop_gradient([column.whole for column in columns])
    whole = terms(*arrays)
    if not (plan.on_cpu and FUSES_LOOPS):
        return {name: how.whole(term) for name, (how, term) in whole.items()}

    def reduce(shape: tuple[int, ...], read: Callable[[Any], Any], steps: Any) -> dict[str, Array]:
        def step(so_far: dict[str, Array], here: Any) -> tuple[dict[str, Array], None]:
            new = terms(*read(here))
            return {name: how.pair(so_far[name], term) for name, (how, term) in new.items()}, None

        start = {
            name: jnp.full_like(term, how.start, shape=shape) for name, (how, term) in whole.items()
        }
        return lax.scan(step, start, steps)[0]

    def read_row(start: Array) -> list[Array]:
        return lax.stop_gradient([column.part(start, _ROW) for column in columns])

    if not in_parts:
        return reduce((), lambda site: site, arrays)
    rows = reduce((_ROW,), read_row, jnp.arange(0, len(arrays[0]), _ROW, dtype=jnp.int32))
    return {name: how.whole(rows[name]) for name, (how, _) in whole.items()}


def add_up(plan: Plan, terms: Callable[..., list[Array]], *columns: Array) -> list[Array]:
    """Accurate, differentiable sums of what the elementwise function `terms` gives.

    In a CPU tile, the sweeps leave their results site by site, and a loop reads them in that order.
    """
    if not plan.on_cpu or plan.differentiated:
        return [term.sum() for term in terms(*columns)]
    if plan.lanes == 1:
        return [_sum_of_one_series(term) for term in terms(*columns)]

    def step(so_far: Any, site: Any) -> tuple[Any, None]:
        (sums, errors), new = so_far, terms(*site)
        new = [term - error for term, error in zip(new, errors, strict=True)]  # Kahan's correction
        totals = [old + term for old, term in zip(sums, new, strict=True)]
        errors = [(a - b) - c for a, b, c in zip(totals, sums, new, strict=True)]
        return (totals, errors), None

    zeros = [jnp.zeros_like(term) for term in terms(*(column[0] for column in columns))]
    return lax.scan(step, (zeros, zeros), columns)[0][0]


def _sum_of_one_series(term: Array) -> Array:
    if FUSES_LOOPS and len(term) in _SUMMED_IN_ROWS:
        rows = jnp.pad(term, (0, -len(term) % _ROW)).reshape(-1, _ROW)
        term, _ = lax.scan(lambda sums, row: (sums + row, None), jnp.zeros_like(rows[0]), rows)
    return lax.optimization_barrier(term).sum()  # inside the sum, XLA forms the terms slowly
