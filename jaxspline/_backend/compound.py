"""Run a function of scalars as a single XLA operation.

XLA's CPU backend gives each result of a function a kernel of its own. Each takes some 20 ms to
compile, and repeats the arithmetic that it shares with the others. The one operation that may have
many results and any arithmetic is a reduction. So the function goes into one: see `_as_reduction`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxspline._numerics.tangents import restrict

_primitive = Primitive("compound")
_primitive.multiple_results = True


@dataclass(frozen=True)
class Compound:
    """Wraps an elementwise function. Its arguments have one shape, and it closes over scalars."""

    most_arrays: int  # in and out; with more, the function runs as it is
    # The first so many derivatives share the operation with the values. That is faster, but they
    # cannot be transposed.
    forward_derivatives: float = 0

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            leaves, tree = jax.tree.flatten(arguments)
            types = [jax.ShapeDtypeStruct((), jnp.result_type(leaf)) for leaf in leaves]
            jaxpr, closed_over, results = trace_flat(function, *jax.tree.unflatten(tree, types))
            shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
            operands = [jnp.broadcast_to(operand, shape) for operand in (*closed_over, *leaves)]
            found = _primitive.bind(*operands, jaxpr=jaxpr, compound=self)
            return jax.tree.unflatten(jax.tree.structure(results), found)

        return run

    def scan(self, step: Any, start: Any, arrays: Any, reverse: bool = False) -> Any:
        return lax.scan(self(step), start, arrays, reverse=reverse)


def trace_flat(function: Callable[..., Any], *types: Any) -> tuple[Any, list[Array], Any]:
    """Returns `(jaxpr, consts, out_shapes)`. The jaxpr takes `(*consts, *args)`."""
    with jax.disable_jit():  # a call would keep an unused reduction alive, which crashes XLA
        traced, results = jax.make_jaxpr(function, return_shape=True)(*types)
        jaxpr = traced.jaxpr
        if traced.consts:  # traced again, or the jaxpr would hold on to those tracers
            flat = partial(jax.core.eval_jaxpr, jaxpr)
            jaxpr = jax.make_jaxpr(flat)(list(traced.consts), *jax.tree.leaves(types)).jaxpr
    # A quarter of a step is unused, and would be traced again for each derivative.
    jaxpr, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return jaxpr, list(traced.consts), results


def as_it_is(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def evaluate(jaxpr: Any, *values: Array) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *values)


def _as_reduction(*operands: Array, jaxpr: Any, compound: Compound) -> list[Array]:
    """Reduce two copies of the arguments, by a rule that counts the copies that it has seen.

    A value holds the arguments if its count is 1 or more, and the results if it is 2 or more;
    otherwise zeros. On such values the rule is associative and commutative, and all zeros is its
    identity, as `lax.reduce` requires. So the order and the number of XLA's steps cannot matter.
    The counts are constants, so LLVM is left with one call of the function.
    """
    count = 1 + len(operands)
    if count + len(jaxpr.outvars) > compound.most_arrays:
        plain = partial(evaluate, jaxpr)
        for _ in operands[0].shape:
            plain = jax.vmap(plain)
        return plain(*operands)

    shape = (*operands[0].shape, 2)
    elements = (
        jnp.ones(shape, np.int32),
        *(lax.broadcast_in_dim(operand, shape, range(operand.ndim)) for operand in operands),
        *(jnp.zeros(shape, result.aval.dtype) for result in jaxpr.outvars),
    )
    blank = tuple(np.zeros((), element.dtype) for element in elements)
    combine = partial(join, jaxpr)
    # If any result went unused, StableHLO's search for its operands would take exponential time.
    reduced = lax.optimization_barrier(lax.reduce(elements, blank, combine, (len(shape) - 1,)))
    return list(reduced[count:])


def join(jaxpr: Any, first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, ...]:
    copies = first[0] + second[0]
    has_arguments = second[0] != np.int32(0)
    kept = [lax.select(has_arguments, second[i], first[i]) for i in range(1, 1 + len(jaxpr.invars))]
    is_whole = copies >= np.int32(2)
    results = evaluate(jaxpr, *kept)
    # The zeros are NumPy's. Under `ensure_compile_time_eval` JAX's would become constants, which a
    # reduction cannot close over.
    return copies, *kept, *(lax.select(is_whole, a, np.zeros((), a.dtype)) for a in results)


@_primitive.def_abstract_eval
def _result_types(first: Any, *_: object, jaxpr: Any, **__: object) -> list[Any]:
    return [jax.core.ShapedArray(first.shape, result.aval.dtype) for result in jaxpr.outvars]


def _vmap(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    moved = [
        lax.broadcast(a, (size,)) if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs
    ]
    results = _primitive.bind(*moved, **params)
    return results, [0] * len(results)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any, compound: Compound
) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    wanted = _reached(jaxpr, moving)
    forward = compound.forward_derivatives

    def both(primals: Sequence[Array], changes: list[Array]) -> Any:
        function = restrict(partial(evaluate, jaxpr), primals, moving)
        results, moved = jax.jvp(function, [primals[i] for i in moving], changes)
        return results if forward else None, [moved[i] for i in wanted]

    derived = replace(compound, forward_derivatives=max(forward - 1, 0))
    results, moved = derived(both)(operands, [tangents[i] for i in moving])
    if not forward:
        results = _primitive.bind(*operands, jaxpr=jaxpr, compound=compound)
    changes = dict(zip(wanted, moved, strict=True))
    return results, [
        changes.get(i, ad.Zero(jax.typeof(a).to_tangent_aval())) for i, a in enumerate(results)
    ]


def _reached(jaxpr: Any, moving: Sequence[int]) -> list[int]:
    """The real results that depend on these operands."""
    reached = {jaxpr.invars[i] for i in moving}

    def moves(variable: Any) -> bool:
        is_real = jnp.issubdtype(variable.aval.dtype, jnp.floating)
        return is_real and not isinstance(variable, Literal) and variable in reached

    for equation in jaxpr.eqns:
        if any(map(moves, equation.invars)):
            reached.update(equation.outvars)
    return [i for i, result in enumerate(jaxpr.outvars) if moves(result)]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, jaxpr: Any, compound: Compound
) -> list[Any]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]

    def pull_back(fixed: list[Any], cotangents: list[Array]) -> Any:
        types = [jax.ShapeDtypeStruct((), operands[i].aval.dtype) for i in linear]
        return jax.linear_transpose(restrict(partial(evaluate, jaxpr), fixed, linear), *types)(
            cotangents
        )

    fixed = [None if i in linear else operand for i, operand in enumerate(operands)]
    found = compound(pull_back)(fixed, [*map(ad.instantiate_zeros, cotangents)])
    gradients = dict(zip(linear, found, strict=True))
    return [gradients.get(i) for i in range(len(operands))]


batching.primitive_batchers[_primitive] = _vmap
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, mlir.lower_fun(_as_reduction))
