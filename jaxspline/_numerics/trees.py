"""Say something about each leaf of a pytree, as `in_axes` does for `jax.vmap`."""

from collections.abc import Hashable
from typing import Any

import jax


def marks(kind: Any, **mark_of_field: Hashable) -> Hashable:
    """A named tuple of this kind that holds these marks, and None in its other fields."""
    return kind._make(None for _ in kind._fields)._replace(**mark_of_field)


def mark_of_each_leaf(marked: object, tree: object) -> list[Any]:
    """`marked` has the structure of the top of `tree`. A mark, or None, covers all below it."""
    top: Any  # JAX exports no type for it that mypy can read
    flat_marks, top = jax.tree.flatten(marked, is_leaf=lambda mark: mark is None)
    pairs = zip(flat_marks, top.flatten_up_to(tree), strict=True)
    return [mark for mark, subtree in pairs for _ in jax.tree.leaves(subtree)]
