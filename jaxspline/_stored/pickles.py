"""What a pickle holds: a dict of NumPy arrays, numbers and strings, in a numbered format.

Format 1 named private classes instead. Formats 3 and 4 only add keys, and where a key is absent,
its field's default means what it did before. Format 4 adds a spline's bounds, so the bands of an
earlier spline are not cut off at them, and its `workers` if it has any. It holds a layer's options
as JSON, under "option_text", where earlier formats held the caller's own objects. It stores an NNX
layer as it does a plain one.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

FORMAT = 4


def packed(state: dict[str, Any]) -> dict[str, Any]:
    def plain(leaf: object) -> object:
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return np.asarray(leaf) if is_concrete else leaf

    return {"format": FORMAT, **jax.tree.map(plain, state)}


def unpacked(state: dict[str, Any], migrate: Callable[[Any], dict[str, Any]] = dict) -> Any:
    """The state in today's format. `migrate` takes it there from format 1."""
    state = dict(state)
    version = state.pop("format", 1)
    if version > FORMAT:
        raise ValueError(
            f"this was stored in format {version}, by a later jaxspline than this one, which reads "
            f"formats up to {FORMAT}; upgrade jaxspline"
        )
    return migrate(state) if version == 1 else state


def on_device(tree: Any) -> Any:
    """Each array keeps its type, whatever JAX's x64 setting."""
    with jax.enable_x64(True):
        return jax.tree.map(
            lambda a: jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a, tree
        )
