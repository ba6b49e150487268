"""Logarithms and exponentials that stay finite, with finite gradients, where plain ones do not."""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = np.ndarray | Array  # NumPy's is on the host; JAX's is on a device, or traced


def namespace(*arrays: object) -> ModuleType:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def log_of(value: AnyArray) -> Any:
    """log on [0, inf], with a gradient of 0 at both ends; NaN elsewhere."""
    if isinstance(value, jax.Array):
        return _log(value)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(value))


@jax.jit
def _log(value: Array) -> Array:
    inside = (value > 0) & (value < np.inf)
    logarithm = jnp.where(inside, jnp.log(jnp.where(inside, value, 1)), np.nan)
    return jnp.where(value == 0, -np.inf, jnp.where(value == np.inf, np.inf, logarithm))


def exp_of(logarithm: AnyArray) -> Any:
    """exp, with a gradient of 0 where it is infinite or NaN."""
    xp = namespace(logarithm)
    fits = logarithm < math.log(np.finfo(logarithm.dtype).max) - 1e-3
    beyond = xp.where(xp.isnan(logarithm), logarithm, np.inf)
    return xp.where(fits, xp.exp(xp.where(fits, logarithm, 0)), beyond)


def floored_log(value: Array) -> Array:
    """A logarithm that is finite for a perfect fit too."""
    tiny = jnp.finfo(value.dtype).tiny
    return jnp.log(jnp.where(value < tiny, tiny, value))


def safe_sqrt(value: Array) -> Array:
    """A square root whose gradient is finite at 0."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def odds_against(share: AnyArray) -> Any:
    """(1 - share) / share, with a finite gradient at 0."""
    xp = namespace(share)
    return xp.where(share == 0, np.inf, (1 - share) / xp.where(share == 0, 1, share))
