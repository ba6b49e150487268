"""From the arguments of `fit` to a `Model` and its `Data`."""

from dataclasses import fields, replace
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

from jaxspline._backend.plan import check_method
from jaxspline._inputs import arrays
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.arrays import AnyArray, as_floats, is_infinite, namespace, refuse
from jaxspline._inputs.data import Each, read_data
from jaxspline._inputs.frame import Frame
from jaxspline._inputs.options import one_of, read_lam, read_order, read_share, whole_number
from jaxspline._inputs.pins import Pin
from jaxspline._model import SEARCHES, Criterion, Data, Golden, Method, Model, Selection
from jaxspline._numerics.logs import log_of, odds_against
from jaxspline._robust.losses import NAMED, Loss

SHAPES = {"increasing": ("slope", 1), "decreasing": ("slope", -1)}
SHAPES |= {"convex": ("curvature", 1), "concave": ("curvature", -1)}
_INCOMPATIBLE = [
    ("cycle", "roughness"),
    ("leave_out", "cycle"),
    ("leave_out", "pins"),
    ("leave_out", "roughness"),
    ("loss", "pooled"),
    ("pins", "criterion='reml'"),
    ("shape", "cycle"),
    *((first, second) for first in ("shape", "bounds") for second in ("pins", "roughness")),
]


class Problem(NamedTuple):
    model: Model
    data: Data
    frame: Frame
    lam: AnyArray  # if it was stated
    each: Each


def read_problem(given: Arguments) -> Problem:
    data, frame, each = read_data(given)
    given = _with_defaults(given)
    model = _read_model(given)
    pins = given.pins
    n = data.y.shape[-1]
    dtype = data.y.dtype

    numbers = {}
    lam = None
    if given.lam is not None:
        lam = each(given.lam, "lam", read_lam, cast=False)
    elif given.p is not None:
        lam = odds_against(each(given.p, "p", read_share, cast=False))
    elif given.log_lam is not None:
        numbers["log_lam"] = each(given.log_lam, "lam", as_floats)
    elif given.period is not None:
        numbers["period"] = each(given.period, "period", frame.units.length)
        numbers["response"] = each(given.response, "response", read_share)
    elif given.df is not None:
        numbers["df"] = each(given.df, "df", as_floats)
        least = model.least_df
        limits = (
            f"df must lie between {least} and the number of distinct observed sites (at most {n})"
        )
        refuse(numbers["df"], lambda v: ~(v >= least) | is_infinite(v), limits)
    elif given.noise_variance is not None:
        noise = each(given.noise_variance, "noise_variance", read_lam, cast=False)
        refuse(noise, is_infinite, "noise_variance must be finite")
        numbers["noise_variance"] = arrays.cast(noise, dtype, "noise_variance")
    if lam is not None:
        with np.errstate(over="ignore"):  # only lam can overflow, and it is its log that is used
            numbers["log_lam"] = log_of(lam).astype(dtype)
            lam = lam.astype(dtype)
    if model.selection is not None and given.init is not None:
        numbers["log_init"] = log_of(each(given.init, "init", read_lam, cast=False)).astype(dtype)

    if given.gamma is not None:
        numbers["gamma"] = each(given.gamma, "gamma", as_floats)
        refuse(
            numbers["gamma"],
            lambda v: ~(v > 0) | is_infinite(v),
            "gamma must be positive and finite",
        )

    if pins:
        numbers["pin_x"], numbers["pin_values"] = _read_pins(pins, each, frame, data)
    loss = None if given.loss is None else _read_loss(given.loss, each, model)
    bounds = None if given.bounds is None else _read_bounds(given.bounds, each, data)
    data = data._replace(design=data.design._replace(**numbers), loss=loss, bounds=bounds)
    return Problem(model, data, frame, lam, each)


def _with_defaults(given: Arguments) -> Arguments:
    """In one form: tuples, a loss object, a criterion, and None for what has no effect."""
    loss = given.loss
    pins = _pins(given.pins)
    criterion = given.criterion
    gamma = given.gamma
    if not (loss is None or isinstance(loss, Loss)):
        loss = NAMED[
            one_of(loss, "loss", [*NAMED], ", or a Huber, Bisquare, Expectile or Baseline")
        ]
    if isinstance(gamma, int | float) and gamma == 1:
        gamma = None
    if criterion is None:
        criterion = "gcv"
        # Plain GCV is drawn through outliers.
        if loss is not None and loss._screens_outliers and gamma is None and not _stated(given):
            criterion, gamma = ("gcv", 1.2) if pins else ("reml", None)
    shape = given.shape
    bounds = given.bounds
    shape = (
        (shape,) if isinstance(shape, str) or not np.iterable(shape or ()) else tuple(shape or ())
    )
    if bounds is not None and not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}; either may be None")
    if bounds is not None and all(bound is None for bound in bounds):
        bounds = None
    own = {"criterion": criterion, "gamma": gamma, "shape": shape or None, "bounds": bounds}
    return given._replace(loss=loss, pins=pins, **own)


def _stated(given: Arguments) -> list[str]:
    return [k for k in ("lam", "p", "df", "period", "log_lam") if getattr(given, k) is not None]


def _read_model(given: Arguments) -> Model:
    order = read_order(given.degree)
    method = one_of(given.method, "method", get_args(Method))
    check_method(method)
    stated = _stated(given)
    if len(stated) > 1:
        raise ValueError(
            f"state at most one of lam, p, df and period, not both {stated[0]} and {stated[1]}"
        )
    selection: Selection | None = _read_selection(given.criterion, given.search, given.pooled)
    if (given.criterion == "mse") != (given.noise_variance is not None):
        raise ValueError("criterion='mse' needs noise_variance, and no other criterion uses it")
    if stated:
        selection = Selection("df", pooled=bool(given.pooled)) if stated == ["df"] else None
    elif given.loss is not None and given.loss._needs_stated_lam:
        raise ValueError(
            f"{type(given.loss).__name__} needs a stated smoothness: give lam, p, df or period"
        )
    if given.gamma is not None and given.criterion != "gcv":
        raise ValueError(f"gamma belongs to criterion='gcv', not criterion={given.criterion!r}")

    leave_out = whole_number(given.leave_out, "leave_out")
    if leave_out and given.criterion != "cv":
        raise ValueError(f"leave_out needs criterion='cv', not criterion={given.criterion!r}")
    optional = ("cycle", "roughness", "loss", "shape", "bounds")
    used = {name for name in optional if getattr(given, name) is not None}
    used |= {name for name in ("leave_out", "pins") if getattr(given, name)}
    if not stated:
        used |= {f"criterion={given.criterion!r}", "pooled" if given.pooled else ""}
    for first, second in _INCOMPATIBLE:
        if {first, second} <= used:
            raise ValueError(f"{first} and {second} cannot be used together")

    if order != 2 and (shaping := used & {"shape", "bounds"}):
        raise ValueError(f"{max(shaping)} needs degree=3, not degree={2 * order - 1}")
    signs = dict(SHAPES[one_of(name, "shape", [*SHAPES])] for name in given.shape or ())
    if len(signs) < len(set(given.shape or ())):
        raise ValueError(f"shape={given.shape!r} asks for two opposites; give one of each pair")

    pin_orders = tuple(whole_number(pin.nu, "the nu of a pin") for pin in given.pins)
    if max(pin_orders, default=0) >= order:
        raise ValueError(
            f"at degree {2 * order - 1} pins can hold only derivatives below {order}, not "
            f"nu={max(pin_orders)}; fit a higher degree"
        )
    model = Model(order, method, selection, pin_orders, given.cycle is not None, leave_out)
    return model._replace(slope=signs.get("slope", 0), curvature=signs.get("curvature", 0))


def _read_selection(criterion: Any, search: Any, pooled: Any) -> Selection:
    is_optimiser = all(callable(getattr(search, name, None)) for name in ("init", "update"))
    if not (is_optimiser or isinstance(search, Golden)):
        one_of(search, "search", SEARCHES, " or an optax optimiser such as optax.adam(0.1)")
    if not isinstance(pooled, bool | np.bool_):
        raise TypeError(f"pooled must be True or False (under jit, static), not {pooled!r}")
    return Selection(one_of(criterion, "criterion", get_args(Criterion)), search, bool(pooled))


def _pins(pins: Any) -> tuple[Pin, ...]:
    pins = () if pins is None else tuple(pins) if np.iterable(pins) else (pins,)
    if not all(isinstance(pin, Pin) for pin in pins):
        raise TypeError(f"pins must be a sequence of jaxspline.Pin(x, value, nu), not {pins!r}")
    return pins


def _read_pins(pins: tuple[Pin, ...], each: Each, frame: Frame, data: Data) -> Any:
    places = []
    values = []
    for pin in pins:
        place = each(pin.x, "the x of a pin", frame.units.points, cast=False)
        value = each(pin.value, "the value of a pin", as_floats, cast=False)
        places.append(frame.localised(place[..., None])[..., 0])
        values.append((value if pin.nu else value - data.level).astype(data.y.dtype))
        for number in (places[-1], value):
            refuse(
                number, lambda v: ~namespace(v).isfinite(v), "pins must have a finite x and value"
            )
    stacked = []
    for columns in (places, values):
        xp = namespace(*columns)
        stacked.append(xp.stack(xp.broadcast_arrays(*columns), axis=-1))
    return stacked


def _read_bounds(bounds: Any, each: Each, data: Data) -> tuple[AnyArray, AnyArray]:
    lower, upper = (b if b is None else each(b, "bounds", as_floats, cast=False) for b in bounds)
    if lower is not None:
        refuse(
            lower, lambda v: ~(v < np.inf), "the lower of bounds must be a number below infinity"
        )
    if upper is not None:
        refuse(
            upper, lambda v: ~(v > -np.inf), "the upper of bounds must be a number above -infinity"
        )
    if lower is not None and upper is not None:
        refuse(
            upper - lower, lambda room: room < 0, "bounds cross: upper - lower must not be negative"
        )
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda bound: (bound - data.level).astype(data.y.dtype), (lower, upper))


def _read_loss(loss: Loss, each: Each, model: Model) -> Loss:
    given = {field.name: getattr(loss, field.name) for field in fields(loss)}
    numbers = {
        k: each(v, k, as_floats) for k, v in given.items() if (k, v is None) != ("scale", True)
    }
    limit = loss._upper_limit
    rule = "be positive and finite" if limit == np.inf else f"lie strictly between 0 and {limit:g}"
    for name, number in numbers.items():
        refuse(number, lambda v: ~((v > 0) & (v < limit)), f"{name} must {rule}")
    loss = replace(loss, **numbers)
    is_chosen = model.selection is not None and model.selection.criterion != "df"
    if is_chosen and (warning := loss._warning_if_lam_is_chosen()):
        arrays.warn(warning)
    return loss
