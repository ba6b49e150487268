"""How the sweeps are arranged into loops. Every arrangement does the same arithmetic."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


class Schedule(enum.Enum):
    SCALAR = enum.auto()  # one series: interleave the two sweeps, to hide the latency of division
    PACKED = enum.auto()  # one series, in loop bodies small enough for JAX 0.10 to compile whole
    LANES = enum.auto()  # many series side by side: store as little as possible
    CHUNKED = enum.auto()  # about sqrt(n) chunks side by side


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    sites: Any,
    schedule: Schedule,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan`, keeping each step's outputs in one row when a single series is swept."""
    if schedule not in (Schedule.SCALAR, Schedule.PACKED):
        return lax.scan(step, start, sites, reverse=reverse)
    layout = []

    def packed_step(carry: Any, site: Any) -> tuple[Any, jax.Array]:
        carry, output = step(carry, site)
        leaves, tree = jax.tree.flatten(output)
        layout.append(tree)
        return carry, jnp.stack(leaves)

    end, rows = lax.scan(packed_step, start, sites, reverse=reverse)
    return end, layout[0].unflatten(jnp.unstack(rows, axis=1))
