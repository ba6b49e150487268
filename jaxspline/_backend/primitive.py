"""`per_series`: a `vmap` that puts off deciding how to run until it is compiled.

As a primitive it sees the whole batch, whether that came as an array axis or through `jax.vmap`,
and it knows the platform. Its derivatives are `per_series` again, so they are tiled as well, and a
gradient recomputes each tile's sweeps instead of storing them for the whole batch.

The rules for a kernel:

1. It takes arrays only as arguments, and closes over none, since it is traced again when lowered.
2. The types of its results do not depend on the plan, and a site without an x changes none of them.
3. Its forward derivative is linear in a form that JAX can transpose. So a `while_loop` sees only
   `stop_gradient` values, and what it finds is differentiated by `_numerics/tangents.py`.
4. It takes no reverse derivative of `plan.sweeps`, which may be a GPU kernel, unless
   `plan.task.derivatives` is set. If it is differentiated and itself takes a forward derivative of
   some sweeps, then `Task.takes_slope` says that it does so of all of them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxspline._backend import sharding
from jaxspline._backend.flat_kernel import FlatKernel
from jaxspline._backend.plan import Plan, Task, plan_for_shapes
from jaxspline._backend.tiles import run_batch
from jaxspline._model import INFLUENCES, Design
from jaxspline._numerics.trees import mark_of_each_leaf

_primitive = Primitive("per_series")
_primitive.multiple_results = True


def per_series(
    kernel: Callable[..., Any],
    task: Task,
    design: Design | None,
    y: Array,
    *extras: object,
    like: Callable[..., Any] | None = None,
) -> Any:
    """`kernel(plan, design, y, *extras)` for each series.

    `design` is a `Design` or None, and `extras` are pytrees. Every array has as many leading batch
    axes as y, each of the batch's size or 1. Results have the full batch shape. If the kernel
    is slow to trace, `like` is a quick one whose results have the same types.
    """
    if y.dtype.name not in ("float32", "float64"):
        raise TypeError(
            f"this spline was cast to {y.dtype}, which cannot tell its knots apart; keep it in "
            "float32 or float64, and cast what it returns"
        )
    rank = y.ndim - 1
    operands, tree = jax.tree.flatten((design, y, *extras))
    influences = () if design is None else tuple(mark_of_each_leaf(INFLUENCES, design))

    def structured(kernel: Callable[..., Any], plan: Plan, *operands: Array) -> Any:
        return kernel(plan, *jax.tree.unflatten(tree, operands))

    with sharding.local_context(operands):
        types = [_one_series(operand, rank) for operand in operands]
        results = jax.eval_shape(
            partial(structured, like or kernel, plan_for_shapes(task, y.dtype)), *types
        )
    outputs, output_tree = jax.tree.flatten(results)
    flat = FlatKernel(
        lambda *a: jax.tree.leaves(structured(kernel, *a)), task, influences, tuple(outputs)
    )
    return jax.tree.unflatten(output_tree, _bind(flat, rank, operands))


def check_shape(array: Array | jax.core.ShapedArray) -> None:
    if not all(isinstance(size, int) for size in array.shape):
        raise ValueError(
            f"the shape {array.shape} is symbolic, but a fit is planned for its sizes; export a "
            "function of one series, or of a fixed number, and run it over the batch by lax.map"
        )


def _one_series(array: Array | jax.core.ShapedArray, rank: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[rank:], array.dtype)


def _bind(flat: FlatKernel, rank: int, operands: Sequence[Array]) -> list[Array]:
    for operand in operands:
        check_shape(operand)
    operands = sharding.vary_alike(operands)
    devices = sharding.device_request()
    return _primitive.bind(*operands, flat=flat, rank=rank, devices=devices)


@_primitive.def_impl
def _run_eagerly(*operands: Array, **params: Any) -> list[Array]:
    # On finding a NaN, JAX runs a jitted function again, operation by operation. This one is a
    # single operation, so that would never end. The enclosing function reports the NaN instead.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return jax.jit(partial(_primitive.bind, **params))(*operands)


@_primitive.def_abstract_eval
def _result_types(*operands: Any, flat: FlatKernel, rank: int, **_: object) -> list[Any]:
    return [sharding.result_type(operands, rank, output) for output in flat.outputs]


def _vmap(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    flat: FlatKernel,
    rank: int,
    **_: object,
) -> tuple[list[Array], list[int]]:
    pairs = zip(operands, axes, strict=True)
    moved = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    return _bind(flat, rank + 1, moved), [0] * len(flat.outputs)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Any], *, flat: FlatKernel, rank: int, **_: object
) -> tuple[list[Array], list[Any]]:
    results = _bind(flat, rank, operands)
    moving = [i for i, a in enumerate(tangents) if _is_real(a)]
    wanted = [i for i, a in enumerate(results) if _is_real(a)]
    changes = {}
    if moving:
        arguments = [*operands, *(tangents[i] for i in moving)]
        derived = _bind(flat.tangent(moving, wanted), rank, arguments)
        changes = dict(zip(wanted, derived, strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [changes.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, flat: FlatKernel, rank: int, **_: object
) -> list[Array | None]:
    linear = {i: a.aval for i, a in enumerate(operands) if ad.is_undefined_primal(a)}
    wanted = [i for i, a in enumerate(cotangents) if _is_real(a)]
    gradients: list[Array | None] = [None] * len(operands)
    if wanted:
        transposed = flat.transpose({i: _one_series(a, rank) for i, a in linear.items()}, wanted)
        fixed = [a for i, a in enumerate(operands) if i not in linear]
        results = _bind(transposed, rank, fixed + [cotangents[i] for i in wanted])
        for (i, operand), result in zip(linear.items(), results, strict=True):
            shared = [axis for axis in range(rank) if operand.shape[axis] != result.shape[axis]]
            gradients[i] = sharding.like(operand, result.sum(shared, keepdims=True))
    return gradients


def _is_real(value: Any) -> bool:
    return not isinstance(value, ad.Zero) and jnp.issubdtype(value.dtype, jnp.floating)


def _lower(
    platform: str, context: Any, *args: Any, flat: FlatKernel, rank: int, **_: object
) -> Any:
    # Kernels see plain arrays: `result_type` has already accounted for the mesh.
    operands, results = (
        [jax.core.ShapedArray(a.shape, a.dtype, sharding=sharding.unsharded(a)) for a in types]
        for types in (context.avals_in, context.avals_out)
    )
    run: Callable[..., Any] = partial(run_batch, flat, rank, platform)
    devices = getattr(context.module_context.axis_context, "num_devices", 1)  # 1 in shard_map
    if rank > 0 and devices > 1:
        run = sharding.on_each_device(run, rank, operands, results)
    # Every function of an export takes its symbolic sizes, as integers of the caller's width.
    sizes = [jax.dtypes.canonicalize_dtype(int)] if context.dim_var_values else []
    with sharding.local_context(operands, *sizes):
        return mlir.lower_fun(run)(context.replace(avals_in=operands, avals_out=results), *args)


batching.primitive_batchers[_primitive] = _vmap
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, partial(_lower, "accelerator"))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_primitive, partial(_lower, _platform), platform=_platform)
