"""Smoothing as a layer whose smoothness is learned.

`SplineSmoother` is a plain pytree, for Optax and Equinox. `NNXSplineSmoother` takes the same
arguments and is a Flax NNX module; Flax is imported when that name is first used.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxspline._extras import require
from jaxspline._fit import smooth
from jaxspline._inputs import arrays, options
from jaxspline._parameters import exp_of

__all__ = ["SplineSmoother"]  # and NNXSplineSmoother, which a star import must not ask for


@dataclass(frozen=True, eq=False, init=False)
class SplineSmoother:
    """`layer(x, y)` is `jaxspline.smooth(x, y)` at a learnable lam. A frozen pytree.

    >>> layer = SplineSmoother(lam=[1.0, 100.0], axis=0)  # two channels
    >>> x = jnp.arange(50.0)
    >>> y = jnp.stack([jnp.sin(x), jnp.cos(x)], axis=1)
    >>> jax.grad(lambda layer: jnp.sum(layer(x, y) ** 2))(layer).log_lam.shape
    (2,)

    Args:
        lam: The starting value: one, or one for each channel. It broadcasts against the axes of y
            other than `axis`.
        degree: Odd.
        axis: The axis of y that runs along x.
        roughness: Starting factors on lam for the n - 1 intervals, such as `jnp.ones(n - 1)`. If
            they are given, they are learned too.

    Attributes:
        log_lam: The leaf that is learned.
        log_roughness: A second leaf, or None.
    """

    log_lam: Array
    log_roughness: Array | None
    degree: int
    axis: int

    def __init__(
        self,
        lam: ArrayLike = 1.0,
        degree: int = 3,
        axis: int = -1,
        roughness: ArrayLike | None = None,
    ) -> None:
        options.read_order(degree)
        log_roughness = None if roughness is None else _learnable_log(roughness, "roughness")
        vars(self).update(
            log_lam=_learnable_log(lam, "lam"),
            log_roughness=log_roughness,
            degree=degree,
            axis=axis,
        )

    @property
    def lam(self) -> Array:
        """The current lam."""
        return exp_of(self.log_lam)

    def __call__(
        self, x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None, nu: int = 0
    ) -> Array:
        """The smoothed y, or its derivative `nu`, with missing values filled in."""
        roughness = None if self.log_roughness is None else jnp.exp(self.log_roughness)
        shape: dict[str, Any] = {"degree": self.degree, "axis": self.axis, "nu": nu}
        return smooth(x, y, weights=weights, lam=self.lam, roughness=roughness, **shape)


def _rebuild(static: tuple[int, int], leaves: Any) -> SplineSmoother:
    layer = object.__new__(SplineSmoother)
    vars(layer).update(zip((*_LEAVES, "degree", "axis"), (*leaves, *static), strict=True))
    return layer


_LEAVES = ("log_lam", "log_roughness")
jax.tree_util.register_pytree_with_keys(
    SplineSmoother,
    lambda layer: (
        [(jax.tree_util.GetAttrKey(name), getattr(layer, name)) for name in _LEAVES],
        (layer.degree, layer.axis),
    ),
    _rebuild,
)


def _learnable_log(value: ArrayLike, name: str) -> Array:
    given = arrays.as_array(value, name)
    is_bad = lambda v: ~(v > 0) | arrays.is_infinite(v)  # noqa: E731
    arrays.refuse(given, is_bad, f"a learnable {name} must be positive and finite")
    return jnp.asarray(options.log_of(arrays.as_floats(given, name)), arrays.working_dtype(given))


@cache
def _nnx_module() -> type:
    nnx: Any = require("flax.nnx", "flax")

    class NNXSplineSmoother(nnx.Module):
        """`SplineSmoother` as a Flax NNX module: `log_lam` and `log_roughness` are `Param`s."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            start = SplineSmoother(*args, **kwargs)
            self.degree, self.axis, self.log_lam = (
                start.degree,
                start.axis,
                nnx.Param(start.log_lam),
            )
            self.log_roughness = (
                None if start.log_roughness is None else nnx.Param(start.log_roughness)
            )

        @property
        def lam(self) -> Array:
            return exp_of(self.log_lam[...])

        def __call__(self, x: ArrayLike, y: ArrayLike, **kwargs: Any) -> Array:
            log_roughness = None if self.log_roughness is None else self.log_roughness[...]
            return _rebuild((self.degree, self.axis), (self.log_lam[...], log_roughness))(
                x, y, **kwargs
            )

    NNXSplineSmoother.__qualname__ = NNXSplineSmoother.__name__  # so that pickle finds it
    return NNXSplineSmoother


def __getattr__(name: str) -> type:
    if name == "NNXSplineSmoother":
        return _nnx_module()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
