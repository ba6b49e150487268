"""Piecewise polynomials: a spline's curve, its derivatives and its antiderivatives."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline._batching.primitive import per_series
from jaxspline._batching.program import Sweeps
from jaxspline._extras import require
from jaxspline._inputs import arrays, coordinates, options
from jaxspline._inputs.points import Frame, Points, read_points
from jaxspline._series import polynomials
from jaxspline._series.polynomials import Pieces

Extrapolation = Literal["natural", "polynomial", "nan"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PiecewisePolynomial:
    """A batch of curves, as `Spline.derivative` and `Spline.antiderivative` return. A pytree."""

    _pieces: Pieces
    _frame: Frame
    _tail: int = field(metadata={"static": True})  # how many terms go on beyond the data

    @property
    def degree(self) -> int:
        """The degree of each piece."""
        return len(self._pieces.derivatives) - 1

    def __call__(self, t: ArrayLike, nu: int = 0, extrapolate: Extrapolation = "natural") -> Array:
        """Derivative `nu` at `t`. At a knot, a derivative that jumps has its value from the right.

        Args:
            t: A scalar drops the axis of the sites, and shape `(k,)` replaces it by k. An array of
                y's rank gives each series its own points. A single series takes any shape.
            nu: The order of the derivative.
            extrapolate: Beyond the observed sites, `"natural"` gives the true spline, a polynomial
                of degree m - 1. `"polynomial"` continues the end pieces, and `"nan"` gives NaN.
        """
        nu, points = options.whole_number(nu, "nu"), self._points(t)
        values = _evaluate(
            self._pieces, points.parts, self._frame.origin, nu, self._tail, _mode(extrapolate)
        )
        return points.shaped(values)

    def derivative(self, nu: int = 1) -> "PiecewisePolynomial":
        """Derivative `nu`, as a curve."""
        nu, pieces = options.whole_number(nu, "nu"), self._pieces
        kept = pieces.derivatives[nu:] or (jnp.zeros_like(pieces.derivatives[0]),)
        derivatives = tuple(polynomials.per_unit(a, pieces.unit[..., None], nu) for a in kept)
        return replace(
            self, _pieces=pieces._replace(derivatives=derivatives), _tail=self._tail - nu
        )

    def antiderivative(self, nu: int = 1) -> "PiecewisePolynomial":
        """The integral from the first observed site, taken `nu` times."""
        curve = self
        for _ in range(options.whole_number(nu, "nu")):
            pieces = curve._pieces._replace(derivatives=_antiderivative(curve._pieces))
            curve = replace(curve, _pieces=pieces, _tail=max(curve._tail, 0) + 1)
        return curve

    def integrate(
        self, a: ArrayLike, b: ArrayLike, extrapolate: Extrapolation = "natural"
    ) -> Array:
        """The integral from `a` to `b`. Each is a scalar, or they have one shape, as `t` has."""
        primitive = self.antiderivative()
        limits = [arrays.as_array(limit, "a limit", temporal=True) for limit in (a, b)]
        shape = np.broadcast_shapes(*(limit.shape for limit in limits))
        a, b = (arrays.namespace(limit).broadcast_to(limit, shape) for limit in limits)
        return primitive(b, 0, extrapolate) - primitive(a, 0, extrapolate)

    def to_scipy(self, extrapolate: Extrapolation = "natural") -> Any:
        """The same curves as a `scipy.interpolate.PPoly`. They must share x, and be concrete.

        Natural ends are two more pieces, of length 0. Dates become seconds since 1970.
        """
        interpolate, mode = require("scipy.interpolate", "scipy"), _mode(extrapolate)
        pieces = jax.tree.map(np.asarray, self._pieces)
        origins = np.ravel(np.array(self._frame.origin, float).sum(axis=0))
        knots = pieces.knots.reshape(-1, pieces.knots.shape[-1])
        if (knots != knots[0]).any() or (origins != origins[0]).any():
            raise ValueError("a PPoly has one set of breaks, but these series have different x")
        breaks = np.unique(knots[0, pieces.first.min() : pieces.last.max() + 1])
        if mode == "natural" or len(breaks) == 1:
            breaks = np.concatenate([breaks[:1], breaks, breaks[-1:]])

        starts, unit = breaks[:-1].reshape((1,) * pieces.unit.ndim + (-1,)), pieces.unit[..., None]
        rows = np.array(_scaled_derivatives(self._pieces, starts, self._tail, mode), float)
        if mode == "natural":
            rows[max(self._tail, 0) :, ..., 0] = 0
        for k in range(1, len(rows)):
            rows[k:] /= k * unit.astype(float)
        axis = self._frame.site_axis(unit.ndim) % unit.ndim
        coefficients = np.moveaxis(rows[::-1], (0, -1), (axis, axis + 1))
        return interpolate.PPoly(coefficients, breaks + origins[0], mode != "nan", axis)

    def _points(self, t: ArrayLike) -> Points:
        return read_points(t, self._frame, self._pieces.unit)

    def __repr__(self) -> str:
        batch = getattr(self._pieces.unit, "shape", None)
        return f"PiecewisePolynomial(degree={self.degree}, batch={batch})"


def _mode(extrapolate: Any) -> str:
    return options.one_of(extrapolate, "extrapolate", ("natural", "polynomial", "nan"))


@partial(jax.jit, static_argnums=(3, 4, 5))
def _evaluate(
    pieces: Pieces, t: coordinates.Parts, origin: coordinates.Parts, nu: int, tail: int, mode: str
) -> Array:
    def at(local: Array, pieces: Pieces) -> Array:
        return polynomials.per_unit(
            polynomials.evaluate(pieces, local, nu, tail, mode), pieces.unit, nu
        )

    local = coordinates.difference(t, [part[..., None] for part in origin])
    return per_series(lambda *_: at, None, local, pieces, sweeps=Sweeps.NONE)


@partial(jax.jit, static_argnums=(2, 3))
def _scaled_derivatives(pieces: Pieces, local: Array, tail: int, mode: str) -> list[Array]:
    def at(local: Array, pieces: Pieces) -> list[Array]:
        orders = range(len(pieces.derivatives))
        return [polynomials.evaluate(pieces, local, nu, tail, mode) for nu in orders]

    return per_series(lambda *_: at, None, local, pieces, sweeps=Sweeps.NONE)


@jax.jit
def _antiderivative(pieces: Pieces) -> tuple[Array, ...]:
    def integrate(knots: Array, pieces: Pieces) -> tuple[Array, ...]:
        return polynomials.antiderivative(pieces)

    return per_series(lambda *_: integrate, None, pieces.knots, pieces, sweeps=Sweeps.NONE)
