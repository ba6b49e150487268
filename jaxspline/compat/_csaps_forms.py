"""The piecewise-polynomial forms behind the `spline` attribute of csaps' classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from numpy.typing import ArrayLike

from jaxspline._extras import require
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline.compat._csaps_axis import evaluate_axis
from jaxspline.compat._precision import floats, in_float64, plain

_FROM_SCIPY = ("derivative", "antiderivative", "integrate", "integrate_1d", "roots", "solve")


class _Form:
    breaks: Any
    coeffs: AnyArray
    extrapolate = True

    @property
    def x(self) -> Any:
        """SciPy's name for `breaks`."""
        return self.breaks

    @property
    def c(self) -> AnyArray:
        """SciPy's name for `coeffs`."""
        return self.coeffs

    def to_scipy(self) -> Any:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name in _FROM_SCIPY:
            return getattr(self.to_scipy(), name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={getattr(self, name)}" for name in ("shape", "pieces", "order"))
        return f"{type(self).__name__}({facts})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SplinePPForm(_Form):
    """Cubic pieces in powers of (x - break), highest first.

    `derivative`, `antiderivative`, `integrate`, `roots` and `solve` are those of SciPy's `PPoly`,
    and need concrete values.

    Attributes:
        breaks: The distinct sites, increasing.
        coeffs: Shape (order, pieces, *the other axes of the data).
        axis: The axis of the data that was smoothed.
    """

    breaks: AnyArray
    coeffs: AnyArray
    axis: int = field(metadata={"static": True})

    @property
    def order(self) -> int:
        return self.coeffs.shape[0]

    @property
    def pieces(self) -> int:
        return self.coeffs.shape[1]

    @property
    def ndim(self) -> int:
        """The number of series."""
        return self.coeffs.size // (self.order * self.pieces)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the data, with one entry for each break."""
        others = self.coeffs.shape[2:]
        return (*others[: self.axis], self.pieces + 1, *others[self.axis :])

    @in_float64
    def __call__(self, x: ArrayLike, nu: int | None = None, extrapolate: Any = None) -> AnyArray:
        """Derivative `nu`. `extrapolate` continues the end cubics, or is False or `"periodic"`."""
        points = floats(x, "x")
        values = evaluate_axis(self.breaks, self.coeffs, points.reshape(-1), nu or 0, extrapolate)
        shape = (*self.shape[: self.axis], *points.shape, *self.shape[self.axis + 1 :])
        return plain(namespace(values).moveaxis(values, 0, self.axis).reshape(shape))

    def to_scipy(self) -> Any:
        """The same pieces as a `PPoly`."""
        poly = require("scipy.interpolate", "scipy").PPoly(self.coeffs, self.breaks)
        return poly.construct_fast(poly.c, poly.x, axis=self.axis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class NdGridSplinePPForm(_Form):
    """A tensor product of cubic pieces. Its calculus is that of SciPy's `NdPPoly`.

    Attributes:
        breaks: The distinct sites of each axis.
        coeffs: Shape (*order, *pieces).
    """

    breaks: tuple[AnyArray, ...]
    coeffs: AnyArray

    @property
    def ndim(self) -> int:
        return len(self.breaks)

    @property
    def order(self) -> tuple[int, ...]:
        return self.coeffs.shape[: self.ndim]

    @property
    def pieces(self) -> tuple[int, ...]:
        return self.coeffs.shape[self.ndim :]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(breaks) for breaks in self.breaks)

    @in_float64
    def __call__(
        self, x: Sequence[ArrayLike], nu: Sequence[int] | None = None, extrapolate: Any = None
    ) -> AnyArray:
        """The partial derivative `nu` on the grid whose axes are the vectors in `x`."""
        orders = (0,) * self.ndim if nu is None else nu
        if not len(x) == len(orders) == self.ndim:
            raise ValueError(f"x and nu must have one entry for each of the {self.ndim} axes")
        values = self.coeffs
        for axis, breaks in enumerate(self.breaks):  # each axis leaves the front and joins the back
            front = namespace(values).moveaxis(values, self.ndim - axis, 1)
            values = evaluate_axis(
                breaks, front, floats(x[axis], "x").reshape(-1), orders[axis], extrapolate
            )
            values = namespace(values).moveaxis(values, 0, -1)
        return values

    def to_scipy(self) -> Any:
        """The same pieces as an `NdPPoly`, which evaluates at scattered points."""
        return require("scipy.interpolate", "scipy").NdPPoly(self.coeffs, self.breaks)
