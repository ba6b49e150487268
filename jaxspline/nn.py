"""Smoothing as a layer whose smoothness is learned.

`SplineSmoother` is a plain pytree, for Optax and Equinox. `NNXSplineSmoother` takes the same
arguments and is a Flax NNX module; Flax is imported when that name is first used.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline import _calls
from jaxspline._extras import import_extra
from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.options import (
    AXIS,
    DEGREE,
    NU,
    RESPONSE,
    ROUGHNESS,
    TABLE,
    WEIGHTS,
    from_keywords,
)
from jaxspline._inputs.problem import read_problem
from jaxspline._inputs.readers import read_order, whole_number
from jaxspline._inputs.units import Length, Units
from jaxspline._numerics.logs import exp_of, log_of
from jaxspline._series.period import log_lam_on_grid
from jaxspline._stored import exports, pickles
from jaxspline._stored.options import from_plain, to_plain

__all__ = ["SplineSmoother"]  # and NNXSplineSmoother, which a star import must not ask for

_KEYWORDS = ("x", *(option.name for option in TABLE if option.in_layer))


class _Options:
    """Options that are not learned, and so are static, although they may hold arrays."""

    def __init__(self, **values: Any) -> None:
        if unknown := values.keys() - set(_KEYWORDS):
            raise TypeError(
                f"a layer has no option {min(unknown)!r}; it takes {', '.join(_KEYWORDS)}"
            )
        self.values = values

    def _key(self) -> Any:
        leaves, structure = jax.tree.flatten(self.values)
        contents = (np.asarray(leaf) for leaf in leaves)
        return structure, *(
            (a.shape, a.dtype, repr(a.tolist()) if a.dtype == object else a.tobytes())
            for a in contents
        )

    def __hash__(self) -> int:
        return hash(tuple(sorted(self.values)))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Options) and self._key() == other._key())


@dataclass(frozen=True, eq=False, init=False)
class SplineSmoother:
    """`layer(x, y)` is `jaxspline.smooth(x, y)` at a learnable lam. A frozen pytree.

    `layer(y)` uses the layer's own x, or else 0, 1, 2, ... The result has the floating type of y.

    >>> layer = SplineSmoother(lam=[1.0, 100.0], axis=0)  # two channels
    >>> x = jnp.arange(50.0)
    >>> y = jnp.stack([jnp.sin(x), jnp.cos(x)], axis=1)
    >>> jax.grad(lambda layer: jnp.sum(layer(x, y) ** 2))(layer).log_lam.shape
    (2,)

    Args:
        lam: The starting value: one, or one for each channel. It broadcasts against the axes of y
            other than `axis`. The default is 1.
        degree: Odd.
        axis: The axis of y that runs along x.
        roughness: Starting factors on lam for the n - 1 intervals, such as `jnp.ones(n - 1)`. If
            they are given, they are learned too.
        x: The sites for `layer(y)`. They are never learned.
        period: Another way to give the starting lam, for the mean spacing of this `x`, or else 1.
        nu: The derivative to return.
        **options: `at`, `extrapolate`, `max_gap`, `fill_value`, `loss`, `cycle`, `pins`, `shape`,
            `bounds` and `method`, for every call. They are not learned. Give them in the call
            instead if they are traced.

    Attributes:
        log_lam: The leaf that is learned.
        log_roughness: A second leaf, or None.
    """

    log_lam: Array
    log_roughness: Array | None
    degree: int
    axis: int
    _options: _Options = field(repr=False)

    def __init__(
        self,
        lam: ArrayLike | None = None,
        degree: int = DEGREE.default,
        axis: int = AXIS.default,
        roughness: ArrayLike | None = None,
        *,
        x: ArrayLike | None = None,
        period: Length | None = None,
        nu: int = NU.default,
        **options: Any,
    ) -> None:
        if lam is not None and period is not None:
            raise ValueError("state the starting smoothness by lam or by period, not both")
        if arrays.is_traced(x):
            raise TypeError("a layer's own x is static; pass a traced one as layer(x, y)")
        order = read_order(degree)
        log_lam = _learnable_log(1.0 if lam is None else lam, "lam")
        if period is not None:
            log_lam = _log_lam_of_period(period, x, axis, order)
        if x is not None:
            options["x"] = np.array(arrays.as_array(x, "x", temporal=True, is_y=False))
        if whole_number(nu, "nu"):
            options["nu"] = nu
        log_roughness = None if roughness is None else _learnable_log(roughness, "roughness")
        vars(self).update(
            log_lam=log_lam,
            log_roughness=log_roughness,
            degree=degree,
            axis=axis,
            _options=_Options(**options),
        )

    @property
    def lam(self) -> Array:
        """The current lam."""
        return exp_of(self.log_lam)

    def __call__(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        key: object = None,
        rngs: object = None,
        **options: Any,
    ) -> Array:
        """The smoothed y, or its derivative `nu`. The `options` override the layer's own.

        `key` and `rngs` are ignored: containers pass them to every layer.
        """
        options = self._options.values | _Options(**options).values
        x, y = (None, x) if y is None else (x, y)
        if y is None:
            raise TypeError("a layer is called as layer(y) or layer(x, y)")
        own_x = options.pop("x", None)
        if x is None:
            shape = np.shape(y)
            x = (
                np.arange(shape[arrays.from_end(self.axis, len(shape), "y")])
                if own_x is None
                else own_x
            )
        given = from_keywords(options) | {WEIGHTS: weights, DEGREE: self.degree, AXIS: self.axis}
        if self.log_roughness is not None:
            log_roughness = self.log_roughness.astype(arrays.working_dtype(self.log_roughness))
            given[ROUGHNESS] = jnp.exp(log_roughness)
        values = _calls.smooth(read_problem(Arguments(x, y, given, log_lam=self.log_lam)))
        dtype = getattr(y, "dtype", None)
        if isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating):
            return values.astype(dtype) if dtype.itemsize < values.itemsize else values
        return values

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in (*_LEAVES, "degree", "axis")}
        return pickles.packed(state) | {"options": self._options.values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.unpacked(state)
        for name in _LEAVES:
            if isinstance(state[name], np.ndarray):
                state[name] = jnp.asarray(state[name])
        vars(self).update(_options=_Options(**state.pop("options", {})), **state)


def _rebuild(static: tuple[int, int, _Options], leaves: Iterable[Array | None]) -> SplineSmoother:
    layer = object.__new__(SplineSmoother)
    vars(layer).update(
        zip((*_LEAVES, "degree", "axis", "_options"), (*leaves, *static), strict=True)
    )
    return layer


_LEAVES = ("log_lam", "log_roughness")
jax.tree_util.register_pytree_with_keys(
    SplineSmoother,
    lambda layer: (
        [(jax.tree_util.GetAttrKey(name), getattr(layer, name)) for name in _LEAVES],
        (layer.degree, layer.axis, layer._options),
    ),
    _rebuild,
)
exports.register(
    SplineSmoother,
    "SplineSmoother",
    write=lambda degree, axis, options: (degree, axis, to_plain(options.values)),
    read=lambda degree, axis, values: (degree, axis, _Options(**from_plain(values))),
)


def _learnable_log(value: ArrayLike, name: str) -> Array:
    given = arrays.as_array(value, name)
    is_bad = lambda v: ~(v > 0) | arrays.is_infinite(v)  # noqa: E731
    arrays.refuse(given, is_bad, f"a learnable {name} must be positive and finite")
    return jnp.asarray(log_of(arrays.as_floats(given, name)), arrays.working_dtype(given))


def _log_lam_of_period(period: Length, x: ArrayLike | None, axis: int, order: int) -> Array:
    units = Units()
    spacing = 1.0
    if x is not None:
        sites = arrays.as_sites(x, "x")
        units = Units.of(x, sites)
        sites = arrays.move_axis(sites, axis if sites.ndim > 1 else -1, -1)
        steps = np.diff(np.sort(coordinates.localise(np.asarray(sites), np.dtype(float))[0]))
        spacing = float(np.nanmean(steps))
    length = units.length(period, "period")
    log_lam = log_lam_on_grid(length, np.asarray(RESPONSE.default), np.asarray(spacing), order)
    rule = f"a learnable period must be finite, and at least twice the spacing of x, {spacing:.6g}"
    arrays.refuse(length, lambda _: ~np.isfinite(log_lam), rule)
    return jnp.asarray(log_lam, arrays.working_dtype())


@cache
def _nnx_module() -> type:
    nnx: Any = import_extra("flax.nnx", "flax")

    class NNXSplineSmoother(nnx.Module):
        """`SplineSmoother` as a Flax NNX module: `log_lam` and `log_roughness` are `Param`s."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            start = SplineSmoother(*args, **kwargs)
            self.degree = start.degree
            self.axis = start.axis
            self.log_lam = nnx.Param(start.log_lam)
            self.options = json.dumps(to_plain(start._options.values))  # static, to Flax
            self.log_roughness = (
                None if start.log_roughness is None else nnx.Param(start.log_roughness)
            )

        @property
        def lam(self) -> Array:
            return exp_of(self.log_lam[...])

        def __call__(
            self, x: ArrayLike | None = None, y: ArrayLike | None = None, **kwargs: Any
        ) -> Array:
            log_roughness = None if self.log_roughness is None else self.log_roughness[...]
            own = from_plain(json.loads(getattr(self, "options", "{}")))  # none in format 1
            static = self.degree, self.axis, _Options(**own)
            return _rebuild(static, (self.log_lam[...], log_roughness))(x, y, **kwargs)

    NNXSplineSmoother.__qualname__ = NNXSplineSmoother.__name__  # so that pickle finds it
    return NNXSplineSmoother


def __getattr__(name: str) -> type:
    if name == "NNXSplineSmoother":
        return _nnx_module()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
