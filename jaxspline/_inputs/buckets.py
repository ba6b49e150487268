"""Outside `jit`, pad series to a few lengths, so that a new length rarely needs a compilation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxspline._inputs.arrays import SMALL, is_traced
from jaxspline._series.grid import Design


def bucket(n: int) -> int:
    """The next of 32, 48, 64, 96, 128, ..., plus 8 so that arrays do not share cache sets."""
    power = 1 << (max(n - 8, 32) - 1).bit_length()
    return 8 + (power * 3 // 4 if 32 < n - 8 <= power * 3 // 4 else power)


def call_padded(function: Callable[..., Any], design: Design, y: Any, *others: Any) -> Any:
    """`function(design, y, *others)`. Results that run along the sites are cut back on the host."""
    leaves = jax.tree.leaves((design, y, others))
    if y.size > SMALL or any(isinstance(leaf, jax.Array) for leaf in leaves):
        return function(design, y, *others)
    extra = bucket(y.shape[-1]) - y.shape[-1]

    def pad(array: Any, fill: float) -> Any:
        if array is None:
            return None
        return np.concatenate([array, np.full((*array.shape[:-1], extra), fill, y.dtype)], axis=-1)

    def trim(array: Any) -> Any:
        whole = array if is_traced(array) else np.asarray(array)  # slicing in JAX would compile
        return whole[..., : whole.shape[-1] - extra] if array.ndim == y.ndim else whole

    # A point without an x is missing. y stays complete, so that series can still share a factor.
    padded = Design(pad(design.x, np.nan), pad(design.weights, 0), pad(design.roughness, 1))
    with jax.debug_nans(False):  # the padding is not the caller's NaN
        return jax.tree.map(trim, function(padded, pad(y, 0), *others))
