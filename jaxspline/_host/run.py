"""Run a jitted function of a batch. Data on the host are padded, and give results on the host."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxspline._backend.ordering import is_shuffled
from jaxspline._backend.plan import Work, gains_by_sharing
from jaxspline._cache import CachedJit
from jaxspline._host import policy, threads
from jaxspline._host.padding import Padding
from jaxspline._inputs.arrays import is_on_host
from jaxspline._model import Data, Model
from jaxspline._selection.repeats import are_apart, may_merge


class Call:
    """`function(model, *static, data)`, laid out and ready to run."""

    def __init__(
        self, function: CachedJit, work: Work, model: Model, *static: Any, data: Data
    ) -> None:
        self.function = function
        self.padding = None
        self.part = None
        if is_on_host(data):
            y = data.y
            is_pooled = model.selection is not None and model.selection.pooled
            self.padding = padding = Padding.of(work, y.shape, is_pooled).with_points(data.at)
            could_share = gains_by_sharing(math.prod(y.shape[:-1]), y.shape[-1])
            model = model._replace(
                known_sorted=not is_shuffled(data.design.x),
                known_complete=could_share and not has_nan(y),
                known_apart=may_merge(model) and are_apart(data.design, y),
            )
            data = padding.pad(data)
            size = policy.series_in_a_part(work, padding.series, data.y.shape[-1], y.dtype)
            self.part = None if size == padding.series or is_pooled else size
        self.static = (model, *static)
        self.data = data

    def __call__(self, workers: int | None = None) -> Any:
        if self.padding is None:
            return self.function(*self.static, self.data)
        if self.part is None:
            return self.padding.trim(to_host(call(self.function, *self.static, self.data)))
        # Compiled here, under the caller's settings, which other threads do not inherit.
        first_part = threads.part_of(self.data, 0, self.part)
        compiled = call(self.function.compiled, *self.static, first_part)
        run = partial(call, compiled)
        return self.padding.trim(
            threads.in_parts(run, compiled.out_info, self.data, self.part, workers)
        )


def has_nan(y: np.ndarray) -> bool:
    """Gaps, if there are any, nearly always show in a few of the values."""
    return bool(np.isnan(y[..., :4].max(initial=0)) or np.isnan(y.max(initial=0)))


def in_two_stages(first: Call, then: Callable[[Any], Call], workers: int | None) -> Any:
    """The results of the first call, and of the call that `then` makes from them."""
    if first.padding is not None and not first.padding.batch and first.data.loss is None:
        return _without_waiting(first, then)
    found = first(workers)
    return found, then(found)(workers)


def _without_waiting(first: Call, then: Callable[[Any], Call]) -> Any:
    """A lone lam has no padding to lose, so its solve can be queued while the search runs."""
    found = call(first.function, *first.static, first.data)
    second = then(found._replace(log_lam=np.zeros((), found.log_lam.dtype)))
    second.data = found.applied_to(second.data)
    result = second()
    return to_host(found), result


def padded_call(function: CachedJit, padding: Padding, *static: Any, data: Any) -> Any:
    """`function(*static, data)`, for any tree with the fields that `Padding` knows."""
    if not is_on_host(data):
        return function(*static, data)
    return padding.trim(to_host(call(function, *static, padding.pad(data))))


def call(function: Any, *arguments: Any) -> Any:
    """The padding is not the caller's NaN, and it is for a compiled program."""
    if not (jax.config.jax_debug_nans or jax.config.jax_disable_jit):
        return function(*arguments)
    with jax.debug_nans(False), jax.disable_jit(False):
        return function(*arguments)


def to_host(results: Any) -> Any:
    """Inside a caller's `jit`, even constants give tracers."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.core.Tracer) else np.asarray(a), results)
