"""Lay a batch out for one device: all at once on an accelerator, in cache-sized tiles on a CPU."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspline._batching.ordering import Ordering, is_shuffled
from jaxspline._batching.program import FUSES_LOOPS, Plan, Program, Sweeps
from jaxspline._tangents import restrict

_TILE = 32 if FUSES_LOOPS else 256  # a loop that runs op by op needs more lanes to pay for it
_NARROWEST_TILE = 32  # below this LLVM unrolls the lanes instead of vectorising them
_LARGE_TILE = 2**16  # points; the scratch space of such a tile must be small beside the batch
_LONGEST_IN_LANES = {"float32": 2**15, "float64": 2**13}  # beyond, cache misses spend the gain
_WORTH_A_SHORTCUT = 2**14  # points; a shortcut compiles a second copy of the kernel
_LONG = 300_000  # points; the allocator keeps no scratch space for more: each call faults in pages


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
    lanes = _lanes(count, points, y.dtype, program.sweeps) if on_cpu else count
    is_long = on_cpu and FUSES_LOOPS and lanes == 1 and points > _LONG
    plan = Plan(on_cpu, lanes, derivatives=program.derivatives, long=is_long)

    has_design = size > 0
    if has_design and not varies[0]:
        plan = plan._replace(ordering=Ordering.of(flat[0]))

    def separately(plan: Plan = plan) -> list[Array]:
        def one_series(*args: Array) -> Any:
            return program.kernel(plan, args[:size], jnp.isnan(args[size]))(*args[size:])

        return _map(one_series, flat, varies, outputs, plan.lanes)

    def with_shared_design(plan: Plan = plan) -> list[Array]:
        one_series = program.kernel(plan._replace(shared=True), flat[:size], None)
        return _map(one_series, flat[size:], varies[size:], outputs, plan.lanes)

    in_order = plan._replace(ordering=Ordering())
    is_large = has_design and count * points >= _WORTH_A_SHORTCUT
    if is_large and varies[size] and not any(varies[:size]):
        # Any NaN reaches the sum, which unlike `isnan(y).any()` needs no scratch space.
        is_general, shortcut = jnp.isnan(y.sum()), with_shared_design
        if plan.differentiated:  # a transposed gather is a scatter, which would split the loop
            is_general, shortcut = is_general | is_shuffled(flat[0]), partial(shortcut, in_order)
        results = lax.cond(is_general, separately, shortcut)
    elif is_large and varies[0] and on_cpu and FUSES_LOOPS:
        results = lax.cond(is_shuffled(flat[0]), separately, partial(separately, in_order))
    else:
        results = separately()
    return [a.reshape(batch + b.shape) for a, b in zip(results, program.outputs, strict=True)]


def _lanes(count: int, points: int, dtype: np.dtype, sweeps: Sweeps) -> int:
    if sweeps is Sweeps.NONE:
        return count
    if sweeps is Sweeps.FEW and FUSES_LOOPS and points > _LONGEST_IN_LANES[dtype.name]:
        return 1
    lanes, least_tiles = min(count, _TILE), 8 if sweeps is Sweeps.FEW else 4
    while lanes * points > _LARGE_TILE and lanes > count // least_tiles:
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
        rows = [lax.dynamic_slice_in_dim(args[i], start, lanes) for i in varying]
        if lanes == 1:
            return [result[None] for result in of_varying(*(row[0] for row in rows))]
        return jax.vmap(of_varying)(*rows)

    if lanes == count:
        return tile(0)

    def fill(index: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(index * lanes, count - lanes)  # the last tile overlaps: no padding
        pairs = zip(results, tile(start), strict=True)
        return [lax.dynamic_update_slice_in_dim(whole, part, start, 0) for whole, part in pairs]

    blank = [jnp.empty(output.shape, output.dtype) for output in outputs]
    return lax.fori_loop(0, -(-count // lanes), fill, blank)
