"""Compute as the original programs do, in float64, unless JAX is tracing the call."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_Truth = TypeVar("_Truth", bound=ArrayLike)


def in_float64(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    @wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if arrays.is_traced(args, kwargs):
            return function(*args, **kwargs)
        with jax.core.eval_context(), jax.enable_x64(True):  # both are local to this thread
            return function(*args, **kwargs)

    return wrapper


def floats(value: object, name: str) -> AnyArray:
    """A NumPy float64 array, or a traced array of floats."""
    array = arrays.as_floats(value, name)
    return array if arrays.is_traced(array) else np.asarray(array, float)


def plain(array: AnyArray) -> AnyArray:
    """Concrete results leave as NumPy: JAX would narrow its own arrays once x64 is off again."""
    return array if arrays.is_traced(array) else np.array(array)[()]


def ensure(holds: _Truth, message: str) -> _Truth:
    """Raise if a concrete condition fails. Returns it, so that a traced one can mask the result."""
    if not arrays.is_traced(holds) and not np.all(holds):
        raise ValueError(message)
    return holds
