"""A value for each sorted site, which a long series can read in parts and so need never store."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True)
class Column:
    """Two ways to the same values. XLA drops the work behind whichever goes unused."""

    whole: Array
    # `size` values from `start`, worked out afresh from the inputs, which past their end are NaN.
    part: Callable[[Array, int], Array]


def elementwise(function: Callable[..., Array], *columns: Column) -> Column:
    """`function` at each site."""
    return Column(
        function(*(column.whole for column in columns)),
        lambda start, size: function(*(column.part(start, size) for column in columns)),
    )


def pairwise(function: Callable[[Array, Array], Array], column: Column) -> Column:
    """`function` of each value and the next, and 0 at the last site."""

    def of_neighbours(values: Array) -> Array:
        return function(values[:-1], values[1:])

    return Column(
        jnp.pad(of_neighbours(column.whole), (0, 1)),
        lambda start, size: of_neighbours(column.part(start, size + 1)),
    )
