"""A plain call on NumPy data: pad it to spare compilations, and share it out among threads."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxspline import _plan
from jaxspline._batching.ordering import is_shuffled
from jaxspline._inputs.arrays import aligned_empty, is_traced
from jaxspline._model import Data, Design, Model
from jaxspline._plan import Work


def is_on_host(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def run(function: Any, model: Model, *static: Any, data: Data, workers: int | None = None) -> Any:
    """The jitted `function(model, *static, data)`. Data on the host give results on the host."""
    if not is_on_host(data):
        return function(model, *static, data)
    *batch, n = data.y.shape
    count, work = math.prod(batch), Work.SEARCH if model.selection or data.loss else Work.SOLVE
    extra = _plan.padded_length(work, count, n) - n
    spare = extra if data.at is None else padding(data.at, count)
    # A point without an x is missing. y stays complete, so that series can still share a factor.
    data = data._replace(
        design=pad_design(data.design, extra), y=pad(data.y, extra, 0), at=pad(data.at, spare)
    )
    model = model._replace(
        known_sorted=not is_shuffled(data.design.x),
        known_complete=_plan.gains_by_sharing(count, n) and not np.isnan(data.y.max(initial=0)),
    )
    size = _plan.series_in_a_part(work, count, n + extra, data.y.dtype)
    is_pooled = model.selection is not None and model.selection.pooled
    if size == count or is_pooled or not _plan.uses_threads():
        results = call(function, model, *static, data)
    else:
        results = _in_parts(function, (model, *static), data, size, workers or _cores())
    return trim(results, len(batch), spare)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.debug_nans(False):  # the padding is not the caller's NaN
        results = function(*arguments)
    return results if is_traced(results) else jax.tree.map(np.asarray, results)


def padding(array: Any, count: int | None = None) -> int:
    """How much to add to the last axis of an array that is only read."""
    *batch, n = array.shape
    return _plan.padded_length(Work.READ, math.prod(batch) if count is None else count, n) - n


def pad(array: Any, extra: int, fill: Any = np.nan) -> Any:
    if array is None or extra == 0:
        return array
    padded = np.empty((*array.shape[:-1], array.shape[-1] + extra), array.dtype)
    padded[..., :-extra], padded[..., -extra:] = array, fill
    return padded


def pad_design(design: Design, extra: int) -> Design:
    x, weights, roughness = design[:3]
    return design._replace(
        x=pad(x, extra), weights=pad(weights, extra, 0), roughness=pad(roughness, extra, 1)
    )


def trim(results: Any, rank: int, extra: int) -> Any:
    """Cut the padding from the results that have an axis beyond the batch's."""
    if extra == 0:
        return results
    return jax.tree.map(lambda a: a[..., :-extra] if a.ndim > rank else a, results)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_parts(function: Any, static: tuple, data: Data, size: int, workers: int) -> Any:
    """Every part has one size, whatever the number of threads, and so runs the same code."""
    batch = data.y.shape[:-1]
    count, rank, is_wide = math.prod(batch), len(batch), data.y.dtype == np.float64

    def flattened(array: np.ndarray) -> np.ndarray:
        if math.prod(array.shape[:rank]) == 1:
            return array.reshape(1, *array.shape[rank:])
        return np.broadcast_to(array, batch + array.shape[rank:]).reshape(
            count, *array.shape[rank:]
        )

    data = jax.tree.map(flattened, data)

    def part(start: int) -> Data:
        return jax.tree.map(lambda a: a if len(a) == 1 else a[start : start + size], data)

    # Compiled here, under the caller's settings, which other threads do not inherit.
    compiled = function.lower(*static, part(0)).compile()
    order = "F" if data.y.strides[0] < data.y.strides[1] else "C"  # as the caller will see them
    results = jax.tree.map(
        lambda a: aligned_empty((count, *a.shape[1:]), a.dtype, order), compiled.out_info
    )

    def fill(start: int) -> None:
        overlap = max(start + size - count, 0)
        with jax.enable_x64(is_wide), jax.core.eval_context():
            found = call(compiled, part(start - overlap))
        for whole, rows in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[start : start + size] = rows[overlap:]

    starts = range(0, count, size)
    if workers == 1:
        list(map(fill, starts))
    else:
        with ThreadPoolExecutor(min(workers, len(starts)), "jaxspline") as pool:
            list(pool.map(fill, starts))
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), results)
