"""Two passes over a series that are not sweeps: summing it up, and carrying a value forward.

On a CPU both are faster as loops over the sites, which keep the series of a tile side by side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_Tree = TypeVar("_Tree")


class Reduction(NamedTuple):
    """One way to reduce many terms to one number."""

    of_array: Callable[[Array], Array]
    of_pair: Callable[[Array, Array], Array]
    of_nothing: float


Terms = dict[str, tuple[Reduction, Array]]  # by name: how to reduce a term, and the term

SUM = Reduction(lambda terms: terms.sum(dtype=terms.dtype), lax.add, 0)
LEAST = Reduction(jnp.min, lambda a, b: lax.select(b < a, b, a), jnp.inf)
MOST = Reduction(jnp.max, lambda a, b: lax.select(b > a, b, a), -jnp.inf)
ANY = Reduction(jnp.any, lax.bitwise_or, False)


@dataclass(frozen=True)
class Reductions:
    """The passes as operations on whole arrays."""

    def summarise(self, terms: Callable[..., Terms], *arrays: Array | None) -> dict[str, Array]:
        """Reduce each of `terms(*arrays)`, an elementwise function, with no gradient.

        This pays only in scaling a series, which every fit does. Elsewhere use `jax.numpy`.
        """
        found = terms(*lax.stop_gradient(arrays))
        return {name: how.of_array(term) for name, (how, term) in found.items()}

    def latest(self, marked: Array, arrays: _Tree, default: object, reverse: bool = False) -> _Tree:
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
    """The same passes as loops over the sites."""

    def summarise(self, terms: Callable[..., Terms], *arrays: Array | None) -> dict[str, Array]:
        arrays = lax.stop_gradient(arrays)

        def step(so_far: dict[str, Array], site: tuple) -> tuple[dict[str, Array], None]:
            here = terms(*site).items()
            return {name: how.of_pair(so_far[name], term) for name, (how, term) in here}, None

        whole = terms(*arrays).items()
        start = {name: jnp.full((), how.of_nothing, term.dtype) for name, (how, term) in whole}
        return lax.scan(step, start, arrays)[0]

    def latest(self, marked: Array, arrays: _Tree, default: object, reverse: bool = False) -> _Tree:
        def step(last: _Tree, site: tuple[Array, _Tree]) -> tuple[_Tree, _Tree]:
            is_marked, values = site
            kept = jax.tree.map(lambda new, old: lax.select(is_marked, new, old), values, last)
            return kept, last

        start = jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), arrays, default)
        return lax.scan(step, start, (marked, arrays), reverse=reverse)[1]
