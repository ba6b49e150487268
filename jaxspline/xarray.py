"""Smooth an xarray DataArray or Dataset along a dimension: lazily, if it is backed by dask."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from jaxspline._extras import import_extra
from jaxspline._inputs.containers import is_fill_attribute
from jaxspline._inputs.options import AT, NU
from jaxspline._labelled import common, jobs
from jaxspline._labelled.cubes import run_cube
from jaxspline._labelled.overhang import Overhang
from jaxspline._spline import Spline

if TYPE_CHECKING:
    import xarray as xr


__all__ = ["fit", "reduce", "smooth"]

_Labelled = TypeVar("_Labelled")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")  # a smooth curve may leave them


def smooth(
    array: _Labelled,
    dim: Hashable,
    at: Any = None,
    *,
    x: "Hashable | xr.DataArray" = None,
    time_unit: str | None = None,
    **options: Any,
) -> _Labelled:
    """Smooth along `dim`, with its coordinate as x. The result has the input's type and labels.

    A dask array stays lazy and is smoothed chunk by chunk. If it is chunked along `dim` it is
    rechunked, so that each chunk holds whole series. Workers use the caller's x64 setting.
    Arguments that are in memory are copied, so changing them later does not change the result.

    Missing values well before a series' first observation or after its last are extrapolated, with
    a warning unless `extrapolate` is given. Under dask it comes when the result is computed.

    >>> import xarray as xr
    >>> line = xr.DataArray([1.0, 2.0, float("nan"), 7.0], coords={"depth": [0, 1, 3, 6]})
    >>> smooth(line, "depth", lam=1.0).round(3).values.tolist()
    [1.0, 2.0, 4.0, 7.0]

    Args:
        array: A fill value that its attributes declare is missing. In a Dataset, bounds and the
            variables that lack `dim` or are not numeric pass through, unless `at` leaves no place
            for them.
        dim: Without a coordinate, its sites are 0, 1, 2, ...
        at: Points to become the coordinate of `dim`; a single one drops it. A DataArray may give
            each series its own, and brings its own dimension.
        x: In place of the coordinate of `dim`: another coordinate or a variable that has `dim`, by
            name or as a DataArray. It may have other dimensions too. `at` then becomes that one.
        time_unit: With a coordinate of times, the unit of x, as NumPy names it: `"h"`, `"D"` and so
            on, or by default seconds. Derivatives are per this unit, and `lam` is in it.
        **options: Those of `jaxspline.smooth`. One that differs between series is a DataArray, or
            a plain array whose axes follow those of the data.
    """
    data: Any = _checked(array, dim)
    overhang = Overhang(is_cube=True)

    def smoothed(variable: "xr.DataArray") -> "xr.DataArray":
        given = common.read_keywords(options) | {AT: at}
        values = run_cube(jobs.smooth, variable, dim, x, time_unit, given, overhang)["fitted"]
        return _described(values, variable, given.get(NU, NU.default)).rename(variable.name)

    if hasattr(data, "data_vars"):
        kept = {(c.attrs | c.encoding).get("bounds") for c in data.coords.values()}
        x = data[x] if isinstance(x, Hashable) and x in data.data_vars else x
        kept.add(getattr(x, "name", None))
        variables = {
            name: smoothed(variable)
            for name, variable in data.items()
            if dim in variable.dims and variable.dtype.kind in "biuf" and name not in kept
        }
        result = (data if at is None else data.drop_dims(dim)).assign(variables)
    else:
        result = smoothed(data)
    overhang.report()
    return result


def fit(
    array: "xr.DataArray",
    dim: Hashable,
    at: Any = None,
    *,
    x: "Hashable | xr.DataArray" = None,
    time_unit: str | None = None,
    **options: Any,
) -> Any:
    """`smooth` on a DataArray, with its uncertainty and the statistics of each series.

    Under dask it is lazy, and computing the whole result fits each chunk once.

    >>> import xarray as xr
    >>> line = xr.DataArray([1.0, 2.5, 3.0, 7.0], coords={"depth": [0, 1, 3, 6]})
    >>> list(fit(line, "depth", at=[2, 4], lam=1.0))
    ['fitted', 'std', 'lam', 'df', 'noise_variance', 'status']

    Returns:
        A Dataset of those variables. `fitted` and `std` are of derivative `nu`. Since a Dataset has
            a method of that name, get the second as `result["std"]`.
    """
    array = _one_variable(array, dim, "fit")
    given = common.read_keywords(options) | {AT: at}
    overhang = Overhang(is_cube=True)
    found = run_cube(jobs.fit, array, dim, x, time_unit, given, overhang)
    overhang.report()
    for name in jobs.CURVES:
        _described(found[name], array, given.get(NU, NU.default), is_spread=name == "std")
    return import_extra("xarray", "xarray").Dataset(found)


def reduce(
    array: "xr.DataArray",
    dim: Hashable,
    function: Callable[[Spline], Any],
    *,
    x: "Hashable | xr.DataArray" = None,
    time_unit: str | None = None,
    **options: Any,
) -> Any:
    """Fit each series along `dim`, and keep only what `function` reads off its spline.

    Under dask it is lazy, so `function` is first tried on a made-up series, to learn its types.
    Strings then come as objects, and a chunk whose values do not fit those types is an error.
    `function` sees one chunk at a time, so it cannot close over an array with a value for each
    series. Combine such an array with the result, or load the data first.

    >>> import xarray as xr
    >>> hill = xr.DataArray([0.0, 3.0, 4.0, 3.0, 0.0], coords={"depth": [1, 2, 3, 4, 5]})
    >>> round(float(reduce(hill, "depth", lambda spline: spline.argmax(), lam=0.1)), 3)
    3.0

    Args:
        array: A DataArray. `dim`, `x` and `time_unit` are as for `smooth`.
        function: It gets a `Spline` of a batch, and returns one value for each series, or a dict of
            such. If x holds times, the spline takes and answers in times. See `spline.max()`,
            `spline.min()` and `spline.integrate()`; `spline(t[..., None])[..., 0]` reads each
            series at its own point.
        **options: Those of `jaxspline.fit`.

    Returns:
        A DataArray without `dim`, or for a dict a Dataset.
    """
    array = _one_variable(array, dim, "reduce")
    given = common.read_keywords(options, is_reduction=True)
    found = run_cube(partial(jobs.reduce, function), array, dim, x, time_unit, given)
    if list(found) == [None]:
        return found[None].rename(array.name)
    return import_extra("xarray", "xarray").Dataset(found)


def _one_variable(data: object, dim: Hashable, verb: str) -> Any:
    if hasattr(_checked(data, dim), "data_vars"):
        raise TypeError(f"{verb} takes a DataArray; pick one variable of the Dataset")
    return data


def _checked(data: object, dim: Hashable) -> Any:
    xr = import_extra("xarray", "xarray")
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(f"expected an xarray DataArray or Dataset, not {type(data).__name__}")
    if dim not in data.dims:
        raise ValueError(f"{dim!r} is not one of the dimensions {tuple(data.dims)}")
    return data


def _described(
    result: "xr.DataArray", data: "xr.DataArray", nu: int, is_spread: bool = False
) -> Any:
    """With those of the data's attributes that are still true."""
    stale = {*_RANGES, *(["units"] if nu else [])}
    if nu or is_spread:
        stale |= {"add_offset", "standard_name", "long_name"}
    result.attrs = {
        k: v for k, v in data.attrs.items() if k not in stale and not is_fill_attribute(k)
    }
    return result
