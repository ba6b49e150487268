"""The interface of Python csaps 1.3, which minimises p sum(w r^2) + (1 - p) integral(f''^2).

Like MATLAB's csaps, it also takes NaN for an automatic p, ties, unsorted x and zero weights.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxspline._extras import import_extra
from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline.compat._csaps_axis import read_sites, smooth_axis, time_type
from jaxspline.compat._csaps_interfaces import (
    ISmoothingSpline,
    ISplinePPForm,
    MultivariateDataType,
    SequenceUnivariateDataType,
    UnivariateDataType,
)
from jaxspline.compat._precision import floats, in_float64

if TYPE_CHECKING:
    from jaxspline.compat._csaps_forms import NdGridSplinePPForm, SplinePPForm

__version__ = "1.3.3"  # of the csaps whose interface this is

__all__ = [
    "AutoSmoothingResult",
    "CubicSmoothingSpline",
    "ISmoothingSpline",
    "ISplinePPForm",
    "MultivariateDataType",
    "NdGridCubicSmoothingSpline",
    "NdGridSplinePPForm",
    "SequenceUnivariateDataType",
    "SplinePPForm",
    "UnivariateDataType",
    "__version__",
    "csaps",
]


def __getattr__(name: str) -> Any:
    if name in ("NdGridSplinePPForm", "SplinePPForm"):
        return getattr(_forms(), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _forms() -> Any:
    return import_extra("jaxspline.compat._csaps_forms", "scipy")


class AutoSmoothingResult(NamedTuple):
    """Smoothed values, and the p that was chosen for them."""

    values: AnyArray
    smooth: Any


class _Fitted(ISmoothingSpline):
    spline: Any = None
    smooth: Any = None
    _times: Any = None  # for each axis, the type of its sites if they were times

    def __call__(self, x: Any, nu: Any = None, extrapolate: Any = None) -> AnyArray:
        """Evaluate `spline`."""
        if isinstance(self._times, str):
            x = read_sites(x, "x", self._times)
        elif self._times and len(x) == len(self._times):
            x = [read_sites(points, "x", like) for points, like in zip(x, self._times, strict=True)]
        return self.spline(x, nu, extrapolate)

    def tree_flatten(self) -> tuple[tuple[Any, Any], Any]:
        return (self.spline, self.smooth), self._times

    @classmethod
    def tree_unflatten(cls, times: Any, children: Sequence[Any]) -> Self:
        rebuilt = object.__new__(cls)
        rebuilt.spline, rebuilt.smooth = children
        rebuilt._times = times
        return rebuilt


@jax.tree_util.register_pytree_node_class
class CubicSmoothingSpline(_Fitted):
    """The cubic smoothing spline of each series along `axis` of `ydata`. A pytree.

    Without `smooth`, p follows a rule that balances two traces and does not look at y. With
    `normalizedsmooth`, `smooth` is on a scale that is free of the units of x.

    Attributes:
        spline (SplinePPForm): The pieces.
        smooth (float): The p that was used.
    """

    def __init__(
        self,
        xdata: ArrayLike,
        ydata: ArrayLike,
        weights: ArrayLike | None = None,
        smooth: ArrayLike | None = None,
        axis: int = -1,
        normalizedsmooth: bool = False,
    ) -> None:
        self.spline, self.smooth = _fit_series(
            xdata, ydata, weights, smooth, normalizedsmooth, axis
        )
        self._times = time_type(xdata)


@jax.tree_util.register_pytree_node_class
class NdGridCubicSmoothingSpline(_Fitted):
    """Smooths a grid along one axis after another, each with its own weights and p. A pytree.

    Attributes:
        spline (NdGridSplinePPForm): The pieces.
        smooth (tuple): The p that was used on each axis.
    """

    def __init__(
        self,
        xdata: Sequence[ArrayLike],
        ydata: ArrayLike,
        weights: Sequence[ArrayLike | None] | None = None,
        smooth: Any = None,
        normalizedsmooth: bool = False,
    ) -> None:
        self.spline, self.smooth = _fit_grid(xdata, ydata, weights, smooth, normalizedsmooth)
        self._times = tuple(map(time_type, xdata))


def csaps(
    xdata: Any,
    ydata: ArrayLike,
    xidata: Any = None,
    *,
    weights: Any = None,
    smooth: Any = None,
    axis: int | None = None,
    normalizedsmooth: bool = False,
) -> Any:
    """Smooth series or, if `xdata` is a sequence of vectors, a grid.

    Without `xidata` this returns the spline. With it, it returns the values there: inside an
    `AutoSmoothingResult` if any p was automatic.

    >>> csaps([0, 1, 2], [0.0, 2.0, 1.0], [0, 2], smooth=0).round(6).tolist()
    [0.5, 1.5]
    """
    fitted: _Fitted
    if isinstance(xdata, Sequence) and len(xdata) and np.ndim(xdata[0]):
        fitted = NdGridCubicSmoothingSpline(xdata, ydata, weights, smooth, normalizedsmooth)
    else:
        along = -1 if axis is None else axis
        fitted = CubicSmoothingSpline(xdata, ydata, weights, smooth, along, normalizedsmooth)
    if xidata is None:
        return fitted
    automatic = any(
        p is None or (not arrays.is_traced(p) and np.isnan(p)) for p in _for_axes(smooth, 1)
    )
    return AutoSmoothingResult(fitted(xidata), fitted.smooth) if automatic else fitted(xidata)


def _for_axes(smooth: Any, count: int) -> list[Any]:
    return list(smooth) if isinstance(smooth, Sequence) or np.ndim(smooth) else [smooth] * count


@in_float64
def _fit_series(x: Any, y: Any, weights: Any, smooth: Any, normalized: bool, axis: int) -> tuple:
    data = floats(y, "ydata")
    if data.shape == (np.size(x), 1) and axis == -1:  # MATLAB's column
        data = data[:, 0]
    axis = arrays.from_end(axis, data.ndim, "ydata") + data.ndim
    breaks, coefficients, p = smooth_axis(x, data, weights, smooth, normalized, axis)
    return _forms().SplinePPForm(breaks, coefficients, axis), p


@in_float64
def _fit_grid(x: Any, y: Any, weights: Any, smooth: Any, normalized: bool) -> tuple:
    values = floats(y, "ydata")
    ndim = values.ndim
    is_unweighted = weights is None or (isinstance(weights, Sequence) and not weights)
    weights = [None] * ndim if is_unweighted else weights
    smooth = _for_axes(smooth, ndim)
    if not len(x) == len(weights) == len(smooth) == ndim:
        raise ValueError(
            f"ydata has {ndim} axes, but xdata, weights and smooth have {len(x)}, {len(weights)} "
            f"and {len(smooth)} entries"
        )
    arrays.refuse(
        values,
        lambda v: ~np.isfinite(np.asarray(v)),
        "a grid must be complete, without NaN or infinity in ydata",
    )
    breaks = []
    used = []
    for axis in range(ndim):  # values: the powers so far, the pieces so far, the axes to come
        done = smooth_axis(x[axis], values, weights[axis], smooth[axis], normalized, 2 * axis)
        values = namespace(done.coefficients).moveaxis(
            done.coefficients, (0, 1), (axis, 2 * axis + 1)
        )
        breaks.append(done.breaks)
        used.append(done.p)
    return _forms().NdGridSplinePPForm(breaks=breaks, coeffs=values), tuple(used)
