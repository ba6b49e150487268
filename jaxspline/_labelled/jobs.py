"""What an adapter does with a plain batch. Each job returns NumPy arrays by name.

A curve has an axis beyond the batch's, and anything else has one value for each series.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxspline import _calls
from jaxspline._inputs import arrays
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.options import AT, EXTRAPOLATE, FILL_VALUE, MAX_GAP, NU
from jaxspline._inputs.problem import Problem, read_problem
from jaxspline._inputs.units import Units
from jaxspline._labelled.common import Options
from jaxspline._spline import Spline

CURVES = ("fitted", "std")
STATISTICS = ("lam", "df", "noise_variance", "status")

_ONE_VALUE_EACH = (
    "A spline reads every series at all the points that it is given. For the highest or lowest "
    "value use spline.max() or spline.min(), for the area over the whole range spline.integrate(), "
    "and to read each series at its own point t, spline(t[..., None])[..., 0]"
)


class Batch(NamedTuple):
    x: AnyArray  # (n,), or laid out like y
    y: AnyArray  # (*batch, n)
    options: Options
    units: Units  # with the zone and the calendar of x, which its plain times no longer show
    is_partial: bool  # there are other batches

    def arguments(self, keeps_digits: bool = False) -> Arguments:
        """With `keeps_digits`, curves are to be in float64, unless y is a narrower float."""
        is_narrow = self.y.dtype.kind == "f" and self.y.dtype.itemsize <= 4
        keeps_digits = keeps_digits and not is_narrow
        units = self.units._replace(zone=None, calendar=None)
        has_wide_labels = units.kind and jax.config.jax_enable_x64  # times count as float64
        y = self.y.astype(float, copy=False) if keeps_digits or has_wide_labels else self.y
        is_partial = self.is_partial or (keeps_digits and FILL_VALUE in self.options)
        return Arguments(self.x, y, self.options, None, units, is_partial, keeps_digits)


Results = dict[Hashable, np.ndarray]
Job = Callable[[Batch], Results]


def smooth(batch: Batch, keeps_digits: bool = False) -> Results:
    given = batch.arguments(keeps_digits)
    if not given.keeps_digits:
        return {"fitted": np.array(_calls.smooth(read_problem(given)))}
    problem = read_problem(given.with_options({FILL_VALUE: np.nan}))  # it is filled afterwards
    return {"fitted": _finished(_calls.smooth(problem), given, problem)}


def fit(batch: Batch, keeps_digits: bool = False) -> Results:
    given = batch.arguments(keeps_digits)
    of_the_fit = {option: value for option, value in given.options.items() if not option.is_output}
    problem = read_problem(given._replace(options=of_the_fit))
    spline = _calls.fit(problem)
    t = batch.x if given.get(AT) is None else given.get(AT)
    with arrays.quietly():  # the adapter has already warned of a `max_gap` without a unit
        fitted = np.asarray(spline(t, given.get(NU), given.get(EXTRAPOLATE), given.get(MAX_GAP)))
    errors = np.where(np.isnan(fitted), np.nan, spline.std(t, given.get(NU)))
    curves: Results = {"fitted": _finished(fitted, given, problem), "std": errors}
    return curves | {name: np.array(getattr(spline, name)) for name in STATISTICS}


def reduce(function: Callable[[Spline], object], batch: Batch) -> Results:
    """A result that is no dict gets the name None."""
    problem = read_problem(batch.arguments())
    spline = _in_units(_calls.fit(problem), batch.units, problem.workers)
    try:
        found = function(spline)
    except ValueError as error:
        # With several batch axes, the spline itself refuses one point for each series.
        if "shape" in str(error):
            add_advice(error, _ONE_VALUE_EACH)
        raise
    named = found if isinstance(found, Mapping) else {None: found}
    results = {name: np.array(values) for name, values in named.items()}
    shape = batch.y.shape[:-1]
    for name, values in results.items():
        if values.shape != shape:
            raise ValueError(
                f"function must return one value for each series, or a dict of such, but for a "
                f"batch of shape {shape}, {describe(name)} has shape {values.shape}. "
                f"{_ONE_VALUE_EACH}"
            )
    return results


def describe(name: Hashable) -> str:
    """One of the results of a caller's function, for a message."""
    return "its result" if name is None else f"its result {name!r}"


def add_advice(error: Exception, advice: str) -> None:
    """Extend the message of an error from a caller's function, and keep its type and traceback."""
    if error.args == (str(error),):
        error.args = (f"{str(error).rstrip('. ')}. {advice}",)
    else:
        error.add_note(advice)


def _finished(values: AnyArray, given: Arguments, problem: Problem) -> np.ndarray:
    """The curve on the host, with its level if the kernels left that off, and with its fill."""
    curve = np.asarray(values, float if given.keeps_digits else None)
    if given.keeps_digits and not given.get(NU):
        curve = curve + problem.level[..., None]
    fill = np.asarray(given.get(FILL_VALUE), curve.dtype)
    return np.where(np.isnan(curve), fill[..., None] if fill.ndim else fill, curve)


def _in_units(spline: Spline, units: Units, workers: int | None) -> Spline:
    frame = replace(spline._curve._frame, units=units)
    return replace(spline, _curve=replace(spline._curve, _frame=frame))._with_workers(workers)
