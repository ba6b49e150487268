"""Keep a sharded batch where it is: each device runs its own series, with its own control flow."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

NO_MESH = jax.sharding.AbstractMesh((), ())


@contextmanager
def local_context(operands: Sequence[Any], *other_types: Any) -> Iterator[None]:
    """How kernels are traced: on no mesh, and with 64-bit constants only if the data have them."""
    is_wide = any(dtype.itemsize > 4 for dtype in (*(a.dtype for a in operands), *other_types))
    with jax.sharding.use_abstract_mesh(NO_MESH), jax.enable_x64(is_wide):
        yield


def varying_axes(*arrays: Array) -> tuple[Any, ...]:
    """The axes of an enclosing `shard_map` along which any of the arrays differs."""
    varying = set().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))
    return tuple(sorted(varying, key=str))


def pooling_axes(array: Array) -> tuple[Any, ...]:
    """The same, or all its axes if it was told not to keep track, with `check_vma=False`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if manual and not varying_axes(lax.axis_index(manual[0])):
        return tuple(manual)
    return varying_axes(array)


def vary_alike(operands: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, mark shared operands as varying, so that their gradients are summed."""
    axes = varying_axes(*operands)
    lacking = [tuple(a for a in axes if a not in varying_axes(operand)) for operand in operands]
    pairs = zip(operands, lacking, strict=True)
    return [
        lax.pcast(operand, names, to="varying") if names else operand for operand, names in pairs
    ]


def result_type(operands: Sequence[Any], rank: int, output: jax.ShapeDtypeStruct) -> Any:
    """The type of a result: its batch axes are sharded as the operands' are."""
    batch = jax.numpy.broadcast_shapes(*(operand.shape[:rank] for operand in operands))
    model = next((a for a in operands if not a.sharding.mesh.empty), operands[0])
    names = [
        next((a.sharding.spec[axis] for a in operands if a.sharding.spec[axis] is not None), None)
        for axis in range(rank)
    ]
    sharding = NamedSharding(model.sharding.mesh, PartitionSpec(*names, *[None] * output.ndim))
    return model.update(
        shape=batch + output.shape, dtype=output.dtype, weak_type=False, sharding=sharding
    )


def on_each_device(
    function: Callable[..., Any], rank: int, operands: Sequence[Any], results: Sequence[Any]
) -> Callable[..., Any]:
    """Tell the compiler that `function` may run on any part of the batch, but whole series only."""
    batch = results[0].shape[:rank]
    whole = []

    def factors(label: str, shape: tuple[int, ...]) -> str:
        names = []
        for axis, size in enumerate(shape):
            splits = axis < rank and size == batch[axis]
            names.append(f"batch{axis}" if splits else f"{label}_{axis}")
            whole.extend([] if splits else names[-1:])
        return " ".join(names)

    def on_one_device(*args: Array) -> Any:
        with local_context(args):
            return jax.jit(function)(*args)  # jit keeps constants from the partitioner

    def partition(mesh: Any, arg_types: Any, result_types: Any) -> Any:
        if mesh is None or mesh.empty:  # nothing is sharded, so every device runs the whole batch
            replicated = result_types[0].sharding
            return (
                mesh,
                on_one_device,
                [replicated] * len(result_types),
                (replicated,) * len(arg_types),
            )
        names = (*result_types[0].sharding.spec, *[None] * rank)

        def sharding(shape: tuple[int, ...]) -> NamedSharding:
            spec = [names[axis] if shape[axis] == batch[axis] else None for axis in range(rank)]
            return NamedSharding(mesh, PartitionSpec(*spec))

        return (
            mesh,
            on_one_device,
            [sharding(result.shape) for result in result_types],
            tuple(sharding(arg.shape) for arg in arg_types),
        )

    inputs = ", ".join(factors(f"in{i}", a.shape) for i, a in enumerate(operands))
    outputs = ", ".join(factors(f"out{i}", a.shape) for i, a in enumerate(results))
    partitioned = custom_partitioning(on_one_device)
    partitioned.def_partition(
        partition, sharding_rule=f"{inputs} -> {outputs}", need_replication_factors=tuple(whole)
    )
    return partitioned


@cache
def has_several_devices() -> bool:
    """A batch may lie on the CPUs although the default backend is another."""
    try:
        return max(jax.device_count(), jax.device_count("cpu")) > 1
    except RuntimeError:  # JAX was started without that backend
        return jax.device_count() > 1


@cache
def device_request() -> Any:
    """A jaxpr for a primitive to carry, if it may call `on_each_device` while it is lowered.

    JAX passes the devices to lowering only when it can see custom partitioning in the program.
    """
    if not has_several_devices():
        return None
    scalar = jax.ShapeDtypeStruct((), bool)
    with jax.sharding.use_abstract_mesh(NO_MESH):
        return jax.make_jaxpr(on_each_device(lambda a: [a], 0, [scalar], [scalar]))(scalar)


def unsharded(array: Any) -> NamedSharding:
    return NamedSharding(NO_MESH, PartitionSpec(*[None] * array.ndim))


def like(operand: Any, gradient: Array) -> Array:
    """On an explicit mesh, a gradient must be sharded as its operand is."""
    if operand.sharding.spec == jax.typeof(gradient).sharding.spec:
        return gradient
    return jax.sharding.reshard(gradient, operand.sharding)
