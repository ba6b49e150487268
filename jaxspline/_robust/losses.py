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
            for each series, and rises wherever most of the points nearby miss the curve.
    """

    k: Any = 1.345
    scale: Any = None

    def _factor(self, u: Array) -> Array:
        return self.k / jnp.where(abs(u) > self.k, abs(u), self.k)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bisquare:
    """Tukey's loss, which is constant beyond `k` scales, so that a gross outlier has no pull.

    With u = sqrt(w) |y - f| / scale, each weight gets the factor (1 - (u / k)^2)^2, or 0 beyond k.
    The fit is the minimum that is reached from Huber's. With a stated scale it keeps Huber's lam.

    Attributes:
        k: One value, or one for each series.
        scale: As for `Huber`.
    """

    k: Any = 4.685
    scale: Any = None

    def _factor(self, u: Array) -> Array:
        inside = (1 - (jnp.clip(u, -self.k, self.k) / self.k) ** 2) ** 2
        return jnp.where(abs(u) < self.k, inside, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expectile:
    """Squared error times 2 tau above the curve, and 2 (1 - tau) below it.

    A high `tau` follows the upper envelope of the data, and a low one their baseline.

    Attributes:
        tau: Strictly between 0 and 1: one value, or one for each series.
    """

    tau: Any

    def _factor(self, u: Array) -> Array:
        return 2 * jnp.where(u > 0, self.tau, 1 - self.tau)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Baseline:
    """The curve under peaks that only rise, through the middle of the noise between them.

    The scale is that of the errors below the curve, where there are no peaks. With
    u = sqrt(w) (y - f) / scale, each weight gets the factor 1 / (1 + exp((u - 2) / 0.3)). That is
    arPLS, of Baek, Park, Ahn and Choo. It needs a stated smoothness.

    Two things are added. Below u = -6 the factor falls as (6 / u)^2, so a dead pixel has no pull.
    And the scale is never less than the smoother's own bias, so a clean curve is its own baseline.

    >>> import numpy as np
    >>> from jaxspline import smooth
    >>> x = np.arange(100.0)
    >>> y = 1 + 9 * np.exp(-(((x - 50) / 3) ** 2)) + 0.1 * np.sin(x**2)
    >>> round(float(smooth(x, y, lam=1e6, loss=Baseline())[50]), 1)
    1.0
    """

    def _factor(self, u: Array) -> Array:
        return jax.nn.sigmoid((2 - u) / 0.3) * (6 / jnp.where(u < -6, u, 6)) ** 2


Loss = Huber | Bisquare | Expectile | Baseline
NAMED: dict[str, Loss] = {"huber": Huber(), "bisquare": Bisquare(), "baseline": Baseline()}


def estimates_scale(loss: Loss | None) -> bool:
    return isinstance(loss, Huber | Bisquare) and loss.scale is None
