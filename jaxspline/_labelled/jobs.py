"""What an adapter does with a plain batch. Each job returns NumPy arrays by name.

A curve has an axis beyond the batch's, and anything else has one value for each series.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline import _calls
from jaxspline._inputs.arguments import OUTPUT, Arguments
from jaxspline._inputs.data import nearest_to_zero
from jaxspline._inputs.units import Units
from jaxspline._spline import Spline

CURVES = ("fitted", "std")
STATISTICS = ("lam", "df", "noise_variance", "status")


class Batch(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    options: dict[str, Any]
    units: Units  # with the zone and the calendar of x, which its plain times no longer show
    is_partial: bool  # there are other batches

    def arguments(self) -> tuple[Arguments, dict[str, Any]]:
        """Those of the fit, and those that say what to return."""
        output = {name: self.options[name] for name in OUTPUT if name in self.options}
        own = {name: value for name, value in self.options.items() if name not in output}
        units = self.units._replace(zone=None, calendar=None)
        is_wide = units.kind and jax.config.jax_enable_x64  # labels that are times count as float64
        y = self.y.astype(float, copy=False) if is_wide else self.y
        return Arguments(self.x, y, units=units, **own), output


Job = Callable[[Batch], dict[Any, np.ndarray]]


def smooth(batch: Batch) -> dict[Any, np.ndarray]:
    given, output = batch.arguments()
    return {"fitted": np.array(_calls.smooth(given, **output, partial=batch.is_partial))}


def fit(batch: Batch) -> dict[Any, np.ndarray]:
    given, output = batch.arguments()
    spline = _calls.fit(given, batch.is_partial)
    at = output.pop("at", None)
    t = batch.x if at is None else at
    fill = output.pop("fill_value", np.nan)
    if output.get("max_gap") is not None and given.units.kind and given.units.unit == "s":
        spline = _in_units(spline, given.units._replace(unit="second"))  # or it would warn again
    fitted = np.array(spline(t, **output))
    errors = np.where(np.isnan(fitted), np.nan, spline.std(t, output.get("nu", 0)))
    curves = {"fitted": _filled(fitted, fill), "std": errors}
    return curves | {name: np.array(getattr(spline, name)) for name in STATISTICS}


def reduce(function: Callable[..., Any], batch: Batch) -> dict[Any, np.ndarray]:
    """A result that is no dict gets the name None."""
    spline = _calls.fit(batch.arguments()[0], batch.is_partial)
    found = function(_in_units(spline, batch.units))
    shape = batch.y.shape[:-1]
    results = {
        k: np.array(v) for k, v in (found if isinstance(found, Mapping) else {None: found}).items()
    }
    for name, values in results.items():
        if values.shape != shape:
            what = "its result" if name is None else repr(name)
            raise ValueError(
                f"function must return one value for each series, or a dict of such, but for a "
                f"batch of shape {shape}, {what} has shape {values.shape}"
            )
    return results


def with_all_digits(job: Job, batch: Batch) -> dict[Any, np.ndarray]:
    """The curves in float64, around a level that is never narrowed. A constant comes back exact."""
    if batch.y.dtype.kind == "f" and batch.y.dtype.itemsize <= 4:
        return job(batch)
    y = batch.y.astype(float)
    options = dict(batch.options)
    level = np.nan_to_num(nearest_to_zero(y), posinf=0, neginf=0)
    if options.get("pins"):
        pins = options["pins"] if isinstance(options["pins"], list) else [options["pins"]]
        options["pins"] = [pin if pin.nu else replace(pin, value=pin.value - level) for pin in pins]
    if options.get("bounds") is not None:
        options["bounds"] = [b if b is None else b - level for b in options["bounds"]]
    fill = options.pop("fill_value", np.nan)
    is_partial = batch.is_partial or "fill_value" in batch.options
    found = job(batch._replace(y=y - level[..., None], options=options, is_partial=is_partial))
    offset = 0 * level if options.get("nu") else level
    found["fitted"] = _filled(found["fitted"] + offset[..., None], fill)
    return found


def _filled(curve: np.ndarray, fill: Any) -> np.ndarray:
    fill = np.asarray(fill, curve.dtype)
    return np.where(np.isnan(curve), fill[..., None] if fill.ndim else fill, curve)


def _in_units(spline: Spline, units: Units) -> Spline:
    frame = replace(spline._curve._frame, units=units)
    return replace(spline, _curve=replace(spline._curve, _frame=frame))
