"""Lay the series of a tile side by side once, before a search, and not again for each sweep.

Under `vmap`, a scan wants the sites first and the series second. It transposes any array that comes
otherwise, and XLA does not move that transposition out of an enclosing loop.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_Tree = TypeVar("_Tree")
_primitive = Primitive("lanes_last")


def lanes_last(arrays: _Tree) -> _Tree:
    """The same arrays. Under `vmap`, each is stored with the axis of the series last."""
    return jax.tree.map(_primitive.bind, arrays)


def _vmap(arrays: Sequence[Array], axes: Sequence[int]) -> tuple[Array, int]:
    moved = jnp.moveaxis(arrays[0], axes[0], -1)
    return _primitive.bind(moved), moved.ndim - 1


_primitive.def_impl(lambda array: array)
_primitive.def_abstract_eval(lambda array: array)
batching.primitive_batchers[_primitive] = _vmap
ad.deflinear2(_primitive, lambda cotangent, _: [cotangent])
mlir.register_lowering(_primitive, lambda _, array: [array])
