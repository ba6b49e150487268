"""Outside `jit`, pad series to a few lengths, so that a new length rarely needs a compilation."""

import itertools
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxspline._inputs.arrays import SMALL, is_traced
from jaxspline._series.grid import Design

_FREQUENT = 32  # calls of one shape, after which a compiled slice beats a trip through the host


def bucket(n: int) -> int:
    """The next of 32, 48, 64, 96, 128, ..., plus 8 so that arrays do not share cache sets."""
    power = 1 << (max(n - 8, 32) - 1).bit_length()
    return 8 + (power * 3 // 4 if 32 < n - 8 <= power * 3 // 4 else power)


def call_padded(function: Callable[..., Any], design: Design, y: Any, *others: Any) -> Any:
    """`function(design, y, *others)`. Results that run along the sites are cut back."""
    leaves = jax.tree.leaves((design, y, others))
    if y.size > SMALL or any(isinstance(leaf, jax.Array) for leaf in leaves):
        return function(design, y, *others)
    extra = bucket(y.shape[-1]) - y.shape[-1]

    def pad(array: Any, fill: float) -> Any:
        if array is None:
            return None
        return np.concatenate([array, np.full((*array.shape[:-1], extra), fill, y.dtype)], axis=-1)

    # A point without an x is missing. y stays complete, so that series can still share a factor.
    padded = Design(pad(design.x, np.nan), pad(design.weights, 0), pad(design.roughness, 1))
    with jax.debug_nans(False):  # the padding is not the caller's NaN
        results = function(padded, pad(y, 0), *others)
        if is_traced(results) or next(_calls(y.shape)) >= _FREQUENT:
            return _trim_compiled(results, y.ndim, extra)
        return _trim(jax.device_get(results), y.ndim, extra)


def _trim(results: Any, ndim: int, extra: int) -> Any:
    return jax.tree.map(lambda a: a[..., : a.shape[-1] - extra] if a.ndim == ndim else a, results)


_trim_compiled = jax.jit(_trim, static_argnums=(1, 2))


@lru_cache(maxsize=64)
def _calls(shape: tuple[int, ...]) -> Iterator[int]:
    return itertools.count()
