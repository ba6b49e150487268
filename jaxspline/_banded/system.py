"""The problem that the sweeps solve, and how they are arranged into loops."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Site(NamedTuple):
    """A site and the interval to its right: one of them, or all of them as arrays."""

    weight: Array
    force: Any  # weight * y
    gap: Array
    softness: Array | None  # 1 / roughness


class Interval(NamedTuple):
    """The stretch right of a site, in the solver's units."""

    gap: Array
    compliance: Array  # 1 / lam


class System(NamedTuple):
    """Everything but y. The last gap is 0, and a missing point has weight 0."""

    weights: Array
    gaps: Array  # to be multiplied by per_unit, which costs less inside the loops than before them
    softness: Array | None
    log_lam: Array
    per_unit: Array

    def sites(self, force: Array | None) -> Site:
        return Site(self.weights, force, self.gaps, self.softness)

    def intervals(self) -> Callable[[Site], Interval]:
        overall = jnp.exp(-self.log_lam)
        return lambda site: Interval(
            site.gap * self.per_unit, overall if site.softness is None else overall * site.softness
        )


class Schedule(enum.Enum):
    """An arrangement of the sweeps. Each suits some hardware; all give the same spline."""

    SCALAR = enum.auto()  # one series: interleave independent steps, to hide slow divisions
    PACKED = enum.auto()  # one series, in loop bodies small enough for JAX 0.10 to compile whole
    LANES = enum.auto()  # many series side by side: store as little as possible
    SHARED = enum.auto()  # the same, when they differ only in y
    CHUNKED = enum.auto()  # about sqrt(n) chunks of each series side by side
    TILED = enum.auto()  # chunks, a few dozen at a time: a long series stays in a CPU's cache

    @property
    def has_chunks(self) -> bool:
        return self in (Schedule.CHUNKED, Schedule.TILED)


def packed_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], start: Any, sites: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` that writes each step's outputs as one row, which makes a smaller loop body."""
    layouts = []

    def packed_step(carry: Any, site: Any) -> tuple[Any, Array]:
        carry, output = step(carry, site)
        leaves, layout = jax.tree.flatten(output)
        layouts.append(layout)
        return carry, jnp.stack(leaves)

    end, rows = lax.scan(packed_step, start, sites, reverse=reverse)
    return end, jax.tree.unflatten(layouts[0], jnp.unstack(rows, axis=1))
