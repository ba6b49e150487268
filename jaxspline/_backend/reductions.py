"""Passes over a series that are not sweeps: summaries, sums, and carrying a value forward."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._solver.arithmetic import RunningSum


class Reduction(NamedTuple):
    whole: Callable[[Array], Array]
    pair: Callable[[Array, Array], Array]
    start: float


Terms = dict[str, tuple[Reduction, Array]]

SUM = Reduction(lambda terms: terms.sum(dtype=terms.dtype), lax.add, 0)
LEAST = Reduction(jnp.min, lambda a, b: lax.select(b < a, b, a), jnp.inf)
MOST = Reduction(jnp.max, lambda a, b: lax.select(b > a, b, a), -jnp.inf)
ANY = Reduction(jnp.any, lax.bitwise_or, False)


@dataclass(frozen=True)
class Reductions:
    """As operations on whole arrays. Each `terms` is an elementwise function of the arrays."""

    def summarise(self, terms: Callable[..., Terms], *arrays: Any) -> dict[str, Array]:
        """There is no gradient, and the sums are good enough for a scale, but not for a result."""
        found = terms(*lax.stop_gradient(arrays))
        return {name: how.whole(term) for name, (how, term) in found.items()}

    def add_up(self, terms: Callable[..., list[Array]], *arrays: Any) -> list[Array]:
        """Accurate, differentiable sums."""
        return [term.sum() for term in terms(*arrays)]

    def latest(self, marked: Array, arrays: Any, default: Any, reverse: bool = False) -> Any:
        """At each site, the values at the last marked site before it, or else the defaults."""
        n = len(marked)
        positions = jnp.arange(n, dtype=jnp.int32)
        if reverse:
            source = lax.cummin(jnp.where(marked, positions, n), reverse=True)[1:]
            source = jnp.pad(source, (0, 1), constant_values=n)
        else:
            source = lax.cummax(jnp.where(marked, positions, -1))[:-1]
            source = jnp.pad(source, (1, 0), constant_values=-1)
        exists = (source >= 0) & (source < n)
        source = jnp.clip(source, 0, n - 1)
        return jax.tree.map(lambda a, b: jnp.where(exists, a[source], b), arrays, default)


@dataclass(frozen=True)
class SiteBySite(Reductions):
    """For a CPU: as loops over the sites, which keep the series of a tile side by side."""

    def latest(self, marked: Array, arrays: Any, default: Any, reverse: bool = False) -> Any:
        def step(last: Any, site: Any) -> tuple[Any, Any]:
            return jax.tree.map(lambda new, old: lax.select(site[0], new, old), site[1], last), last

        start = jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), arrays, default)
        return lax.scan(step, start, (marked, arrays), reverse=reverse)[1]

    def summarise(self, terms: Callable[..., Terms], *arrays: Any) -> dict[str, Array]:
        arrays = lax.stop_gradient(arrays)

        def step(so_far: dict[str, Array], site: Any) -> tuple[dict[str, Array], None]:
            return {k: how.pair(so_far[k], term) for k, (how, term) in terms(*site).items()}, None

        start = {k: jnp.full((), how.start, a.dtype) for k, (how, a) in terms(*arrays).items()}
        return lax.scan(step, start, arrays)[0]

    def add_up(self, terms: Callable[..., list[Array]], *arrays: Any) -> list[Array]:
        def step(sums: list[RunningSum], site: Any) -> tuple[list[RunningSum], None]:
            return [old.add(new) for old, new in zip(sums, terms(*site), strict=True)], None

        zeros = [RunningSum.zero(term[0]) for term in terms(*arrays)]
        return [running.total for running in lax.scan(step, zeros, arrays)[0]]
