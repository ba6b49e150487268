"""Cut a sweep of n dependent steps to about 2.8 sqrt(n).

All chunks are swept at once, each carrying the state at its start as m more unknowns. That leaves
a link: a factor on the chunk's two ends. Crossing the links in order gives the true factor at each
boundary, from which all chunks can be swept at once again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.factor import Factor
from jaxspline._banded.links import rigid_link, starting_factors
from jaxspline._banded.system import Interval, Schedule, Site

_LANES = 72  # chunks in a tile: enough to vectorise, and no power of 2, to spare the cache sets
_CACHED_LENGTH = 120  # sites in a chunk, for a tile of float64 to stay in cache


class Chunks(NamedTuple):
    """A series in chunks, and its chunks in tiles. Missing points pad the end."""

    n: int
    tiles: Any  # arrays with an entry for each tile,
    read: Callable[[Any], Site]  # from which this makes its sites, as (position in chunk, chunk)

    @classmethod
    def of(cls, sites: Site, schedule: Schedule) -> "Chunks":
        n, shape = len(sites.gap), _shape(sites.gap, schedule)
        tiles = jax.tree.map(lambda a: jnp.pad(a, (0, math.prod(shape) - n)).reshape(shape), sites)
        return cls(n, tiles, lambda tile: jax.tree.map(jnp.transpose, tile))

    @classmethod
    def on_demand(cls, sites_from: Callable[[Array, int], Site], like: Array) -> "Chunks":
        """Only one tile's sites exist at a time. `like` has the series' length and type."""
        count, lanes, length = _shape(like, Schedule.TILED)

        def read(start: Array) -> Site:
            sites = sites_from(start, lanes * length)
            return jax.tree.map(lambda array: array.reshape(lanes, length).T, sites)

        return cls(len(like), lanes * length * jnp.arange(count, dtype=jnp.int32), read)

    def sweep(
        self,
        interval: Callable[[Site], Interval],
        order: int,
        solve: Callable[[Site, Factor, Factor], Any],
    ) -> Any:
        """`solve` gets a tile, and the data left and (mirrored) right of each of its chunks."""

        def extend(link: Factor, site: Site) -> tuple[Factor, None]:
            seen, _ = link.observe(site.weight, site.force)
            return seen.advance(*interval(site), order)[0], None

        def link(sites: Site) -> Factor:
            gap, compliance = lax.stop_gradient(interval(sites))
            slack = compliance * jnp.maximum(gap, gap ** (2 * order - 1))
            return lax.scan(extend, rigid_link(self._largest(slack), order), sites)[0]

        def readings(*tile: Any) -> Any:
            return jax.tree.map(jnp.transpose, solve(*tile))

        found = self._each_tile(readings, *starting_factors(self._each_tile(link), order))
        return jax.tree.map(lambda array: array.reshape(-1)[: self.n], found)

    @property
    def _is_one_tile(self) -> bool:
        return len(jax.tree.leaves(self.tiles)[0]) == 1

    def _each_tile(self, function: Callable[..., Any], *others: Any) -> Any:
        """`function` of each tile's sites, and of its entry in the `others`."""

        def run(entries: tuple) -> Any:
            return function(self.read(entries[0]), *entries[1:])

        if not self._is_one_tile:
            # A gradient sweeps each tile again, instead of storing the steps of them all.
            run = jax.checkpoint(run, prevent_cse=False)
        return lax.map(run, (self.tiles, *others))

    def _largest(self, values: Array) -> Array:
        """In each chunk. A reduction would keep XLA from compiling a loop over tiles whole."""
        if self._is_one_tile:
            return values.max(axis=0)
        return lax.scan(lambda a, b: (jnp.where(b > a, b, a), None), values[0], values)[0]


def _shape(like: Array, schedule: Schedule) -> tuple[int, int, int]:
    """The number of tiles, of chunks in a tile, and of sites in a chunk."""
    n = len(like)
    count = math.ceil(math.sqrt(2 * n))  # a chunk is swept twice, the links only once
    if schedule is Schedule.CHUNKED:
        return 1, count, math.ceil(n / count)
    if like.dtype == "float64":  # float32 would lose digits along so many links
        count = math.ceil(n / _CACHED_LENGTH)
    tiles = math.ceil(count / _LANES)
    return tiles, _LANES, math.ceil(n / (tiles * _LANES))
