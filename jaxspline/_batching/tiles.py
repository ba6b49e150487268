"""Lay a batch out for one device: all at once on an accelerator, in cache-sized tiles on a CPU."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._batching.program import Plan, Program
from jaxspline._tangents import restrict

# From 0.12, XLA compiles a whole loop to one CPU kernel. Before, only a tiny one: any other runs
# op by op, and needs wider tiles to pay for that.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)
_TILE = 32 if FUSES_LOOPS else 128
_NARROWEST_TILE = 32  # below this LLVM unrolls the lanes instead of vectorising them
_LARGE_TILE = 2**20  # points; the scratch space of such a tile must be small beside the batch
_WORTH_SHARING = 2**14  # points; sharing compiles a second copy of the kernel


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """One flag for a whole tile, so that a `lax.cond` on it runs one branch, not both."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any(axis=0)), False


def run_batch(program: Program, rank: int, on_cpu: bool, *operands: Array) -> list[Array]:
    """Each operand has `rank` leading batch axes, which broadcast against each other."""
    batch = jnp.broadcast_shapes(*(operand.shape[:rank] for operand in operands))
    count, size = math.prod(batch), program.design_size
    if count == 0:
        return [jnp.zeros(batch + output.shape, output.dtype) for output in program.outputs]
    varies = [math.prod(operand.shape[:rank]) > 1 for operand in operands]
    flat = [
        jnp.broadcast_to(a, batch + a.shape[rank:]).reshape(count, *a.shape[rank:])
        if varying
        else a.reshape(a.shape[rank:])
        for a, varying in zip(operands, varies, strict=True)
    ]
    outputs = [jax.ShapeDtypeStruct((count, *a.shape), a.dtype) for a in program.outputs]
    y = flat[size]
    points = y[0].size if varies[size] else y.size
    plan = Plan(on_cpu, _lanes(count, points) if on_cpu and program.tiled else count)

    def separately() -> list[Array]:
        def one_series(*args: Array) -> Any:
            return program.kernel(plan, args[:size], jnp.isnan(args[size]))(*args[size:])

        return _map(one_series, flat, varies, outputs, plan.lanes)

    def with_shared_design() -> list[Array]:
        one_series = program.kernel(plan._replace(shared=True), flat[:size], None)
        return _map(one_series, flat[size:], varies[size:], outputs, plan.lanes)

    if program.tiled and varies[size] and not any(varies[:size]) and y.size >= _WORTH_SHARING:
        results = lax.cond(jnp.isnan(y).any(), separately, with_shared_design)
    else:
        results = separately()
    return [a.reshape(batch + b.shape) for a, b in zip(results, program.outputs, strict=True)]


def _lanes(count: int, points: int) -> int:
    lanes = min(count, _TILE)
    while lanes * points > _LARGE_TILE and lanes > count // 16:
        lanes //= 2
    return lanes if lanes >= _NARROWEST_TILE else 1


def _map(
    function: Callable[..., Any],
    args: list[Array],
    varies: list[bool],
    outputs: list[jax.ShapeDtypeStruct],
    lanes: int,
) -> list[Array]:
    """`jax.vmap` over the arguments that vary, `lanes` series at a time."""
    count = outputs[0].shape[0]
    if count == 1:
        return [result[None] for result in function(*args)]
    varying = [position for position, flag in enumerate(varies) if flag]
    of_varying = restrict(function, args, varying)

    def tile(start: Array | int) -> list[Array]:
        # Series go on the last axis, so that each step of a sweep reads neighbouring memory. The
        # barriers keep XLA from fusing that transposition into every reader.
        rows = [lax.dynamic_slice_in_dim(args[i], start, lanes) for i in varying]
        columns = lax.optimization_barrier([jnp.moveaxis(row, 0, -1) for row in rows])
        if lanes == 1:
            return [result[None] for result in of_varying(*(a[..., 0] for a in columns))]
        results = lax.optimization_barrier(jax.vmap(of_varying, -1, -1)(*columns))
        return [jnp.moveaxis(result, -1, 0) for result in results]

    if lanes == count:
        return tile(0)

    def fill(index: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(index * lanes, count - lanes)  # the last tile overlaps: no padding
        pairs = zip(results, tile(start), strict=True)
        return [lax.dynamic_update_slice_in_dim(whole, part, start, 0) for whole, part in pairs]

    blank = [jnp.empty(output.shape, output.dtype) for output in outputs]
    return lax.fori_loop(0, -(-count // lanes), fill, blank)
