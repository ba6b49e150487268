"""Results whose arrays wait on the host until they are asked for.

Handing one array to JAX takes about as long as a small fit, and a `Spline` has over twenty.
"""

import dataclasses
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import numpy as np

from jaxspline._inputs import arrays

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Deferred:
    """For a dataclass. Its fields, and so its leaves, are always seen as JAX arrays."""

    def _deferred(self, **ready: object) -> Self:
        """A stand-in for this object, whose own arrays are NumPy's."""
        stand_in = object.__new__(type(self))
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        static = {f.name: getattr(self, f.name) for f in fields if f.metadata.get("static")}
        vars(stand_in).update(static | ready, _on_host=self)
        return stand_in

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            original = vars(self).get("_on_host")
            if original is None or name not in self.__dataclass_fields__:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return vars(self).setdefault(name, _as_when_made(original, name))


@arrays.transfers_allowed
def _as_when_made(original: Any, name: str) -> Any:
    """A field on the device, in the type and the place that it would have had from the start."""
    is_wide = original._dtype == np.float64
    with jax.core.eval_context(), jax.enable_x64(is_wide), jax.default_device(None):
        return arrays.to_device(getattr(original, name))


def on_own_arrays(method: _Method) -> _Method:
    """Run on the arrays where they are, and in their precision.

    So a result in float64 keeps its digits after x64 is off, as when it comes from a pickle.
    """

    @wraps(method)
    def wrapper(self: Any, *args: object, **kwargs: object) -> Any:
        self = vars(self).get("_on_host", self)
        is_narrowed = self._dtype == np.float64 and not jax.config.jax_enable_x64
        if not is_narrowed or arrays.is_traced(args, kwargs):
            return method(self, *args, **kwargs)
        with jax.core.eval_context(), jax.enable_x64(True):
            return method(self, *args, **kwargs)

    return arrays.transfers_allowed(wrapper)  # type: ignore[return-value]
