"""Say something about each leaf of a pytree, as `in_axes` does for `jax.vmap`."""

from typing import Any

import jax


def mark_of_each_leaf(marks: object, tree: object) -> list[Any]:
    """`marks` has the structure of the top of `tree`. A mark, or None, covers all that is below."""
    flat_marks, top = jax.tree.flatten(marks, is_leaf=lambda mark: mark is None)
    pairs = zip(flat_marks, top.flatten_up_to(tree), strict=True)
    return [mark for mark, subtree in pairs for _ in jax.tree.leaves(subtree)]
