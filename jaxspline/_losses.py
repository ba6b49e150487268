"""Losses other than squared error. Each is a pytree, so its numbers may be traced."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Huber:
    """Squared error up to `k` scales, and linear beyond, so that an outlier's pull is bounded.

    With u = sqrt(w) |y - f| / scale, each weight gets the factor min(1, k / u).

    >>> from jaxspline import smooth
    >>> y = [0.0, 1.0, 2.0, 90.0, 4.0, 5.0, 6.0]
    >>> round(float(smooth(range(7), y, p=0.0, loss=Huber(k=1.0, scale=0.6))[3]), 3)
    3.1

    Attributes:
        k: One value, or one for each series.
        scale: The standard deviation of the noise at weight 1. If None, it is estimated robustly
            for each series.
    """

    k: Any = 1.345
    scale: Any = None

    def _factor(self, error: Array, scale: Array) -> Array:
        limit = self.k * scale
        return limit / jnp.where(abs(error) > limit, abs(error), limit)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bisquare:
    """Tukey's loss, which is constant beyond `k` scales, so that a gross outlier has no pull.

    With u = sqrt(w) |y - f| / scale, each weight gets the factor (1 - (u / k)^2)^2, or 0 beyond k.
    The fit is the minimum that is reached from Huber's, and keeps its scale and its lam.

    Attributes:
        k: One value, or one for each series.
        scale: As for `Huber`.
    """

    k: Any = 4.685
    scale: Any = None

    def _factor(self, error: Array, scale: Array) -> Array:
        limit = self.k * scale
        inside = (1 - (jnp.clip(error, -limit, limit) / limit) ** 2) ** 2
        return jnp.where(abs(error) < limit, inside, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expectile:
    """Squared error times 2 tau above the curve, and 2 (1 - tau) below it.

    A high `tau` follows the upper envelope of the data, and a low one their baseline.

    Attributes:
        tau: Strictly between 0 and 1: one value, or one for each series.
    """

    tau: Any

    def _factor(self, error: Array, scale: Array) -> Array:
        return 2 * jnp.where(error > 0, self.tau, 1 - self.tau)


Loss = Huber | Bisquare | Expectile
