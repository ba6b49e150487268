"""Several reductions of a series in one pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._batching.program import FUSES_LOOPS, Plan


class Reduction(NamedTuple):
    whole: Callable[[Array], Array]
    pair: Callable[[Array, Array], Array]
    start: float


Terms = dict[str, tuple[Reduction, Array]]

SUM = Reduction(lambda terms: terms.sum(dtype=terms.dtype), jnp.add, 0)
LEAST = Reduction(jnp.min, lambda a, b: jnp.where(b < a, b, a), jnp.inf)
MOST = Reduction(jnp.max, lambda a, b: jnp.where(b > a, b, a), -jnp.inf)
ANY = Reduction(jnp.any, jnp.logical_or, False)


def summarise(plan: Plan, terms: Callable[..., Terms], *columns: Any) -> dict[str, Array]:
    """Reduce what the elementwise function `terms` gives for each site. There is no gradient.

    On a CPU this is a loop, which XLA can compile into one kernel with the sweeps around it. Its
    sums are good enough for a scale, but not for a result.
    """
    columns = lax.stop_gradient(columns)
    if not (plan.on_cpu and FUSES_LOOPS):
        return {name: how.whole(term) for name, (how, term) in terms(*columns).items()}

    def step(so_far: dict[str, Array], site: Any) -> tuple[dict[str, Array], None]:
        return {
            name: how.pair(so_far[name], term) for name, (how, term) in terms(*site).items()
        }, None

    first = terms(*jax.tree.map(lambda column: column[0], columns))
    start = {name: jnp.full_like(term, how.start) for name, (how, term) in first.items()}
    return lax.scan(step, start, columns)[0]


def add_up(plan: Plan, terms: Callable[..., list[Array]], *columns: Array) -> list[Array]:
    """Accurate, differentiable sums of what the elementwise function `terms` gives.

    In a CPU tile, the sweeps leave their results site by site, and a loop reads them in that order.
    """
    if not plan.on_cpu or plan.lanes == 1 or plan.differentiated:
        return [term.sum() for term in terms(*columns)]

    def step(so_far: Any, site: Any) -> tuple[Any, None]:
        (sums, errors), new = so_far, terms(*site)
        new = [term - error for term, error in zip(new, errors, strict=True)]  # Kahan's correction
        totals = [old + term for old, term in zip(sums, new, strict=True)]
        errors = [(a - b) - c for a, b, c in zip(totals, sums, new, strict=True)]
        return (totals, errors), None

    zeros = [jnp.zeros_like(term) for term in terms(*(column[0] for column in columns))]
    return lax.scan(step, (zeros, zeros), columns)[0][0]
