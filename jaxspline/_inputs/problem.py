"""From the arguments of `fit` to a `Model` and its `Data`."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from jaxspline._inputs import arrays
from jaxspline._inputs.alignment import aligned
from jaxspline._inputs.arrays import AnyArray, as_floats, is_infinite, namespace, refuse
from jaxspline._inputs.data import read_data
from jaxspline._inputs.frame import Frame
from jaxspline._inputs.options import one_of, read_lam, read_order, read_share, whole_number
from jaxspline._inputs.shapes import for_each_series
from jaxspline._logs import log_of, odds_against
from jaxspline._losses import Bisquare, Expectile, Huber, Loss
from jaxspline._model import CRITERIA, METHODS, SEARCHES, Data, Golden, Model, Selection
from jaxspline._pins import Pin
from jaxspline._plan import check_method

_INCOMPATIBLE = [
    ("cycle", "roughness"),
    ("leave_out", "cycle"),
    ("leave_out", "pins"),
    ("leave_out", "roughness"),
    ("loss", "pooled"),
    ("pins", "criterion='reml'"),
]


class Arguments(NamedTuple):
    """Those of `fit`, as the caller gave them."""

    x: Any
    y: Any
    weights: Any = None
    degree: Any = 3
    axis: Any = -1
    lam: Any = None
    p: Any = None
    df: Any = None
    period: Any = None
    response: Any = 0.5
    criterion: Any = "gcv"
    noise_variance: Any = None
    search: Any = "global"
    init: Any = None
    pooled: Any = False
    roughness: Any = None
    method: Any = "auto"
    loss: Any = None
    cycle: Any = None
    pins: Any = ()
    leave_out: Any = 0
    workers: Any = None
    log_lam: Any = None  # from a layer, in place of lam, which may overflow
    units: Any = None  # from an adapter, which has turned its labels into plain numbers


class Problem(NamedTuple):
    model: Model
    data: Data
    frame: Frame
    lam: AnyArray  # if it was stated
    each: Callable[..., AnyArray]  # reads an option that has one value, or one for each series


def read_problem(given: Arguments) -> Problem:
    data, frame = read_data(given.x, given.y, given.weights, given.roughness, given.axis)
    frame, pins = replace(frame, units=given.units or frame.units), _pins(given.pins)
    model = _read_model(given._replace(pins=pins))
    batch, n, dtype = data.y.shape[:-1], data.y.shape[-1], data.y.dtype

    def each(
        value: Any, name: str, read: Callable[[Any, str], AnyArray], cast: bool = True
    ) -> AnyArray:
        value = aligned(value, given.y, name, frame.axis, along_sites=False)
        value = for_each_series(read(value, name), name, batch)
        with np.errstate(over="ignore"):
            return value.astype(dtype) if cast else value

    numbers, lam = {}, None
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
        numbers["target"], least = each(given.df, "df", as_floats), model.least_df
        limits = (
            f"df must lie between {least} and the number of distinct observed sites (at most {n})"
        )
        refuse(numbers["target"], lambda v: ~(v >= least) | is_infinite(v), limits)
    elif given.noise_variance is not None:
        noise = each(given.noise_variance, "noise_variance", read_lam, cast=False)
        refuse(noise, is_infinite, "noise_variance must be finite")
        numbers["target"] = arrays.cast(noise, dtype, "noise_variance")
    if lam is not None:
        with np.errstate(over="ignore"):  # only lam can overflow, and it is its log that is used
            numbers["log_lam"], lam = log_of(lam).astype(dtype), lam.astype(dtype)
    if model.selection is not None and given.init is not None:
        numbers["log_init"] = log_of(each(given.init, "init", read_lam, cast=False)).astype(dtype)

    if given.cycle is not None:
        numbers["cycle"] = each(given.cycle, "cycle", frame.units.length)
        refuse(numbers["cycle"], is_infinite, "cycle must be finite")
    if pins:
        numbers["pin_x"], numbers["pin_values"] = _read_pins(pins, each, frame, data)
    loss = None if given.loss is None else _read_loss(given.loss, each)
    return Problem(
        model, data._replace(design=data.design._replace(**numbers), loss=loss), frame, lam, each
    )


def _read_model(given: Arguments) -> Model:
    order, method = read_order(given.degree), one_of(given.method, "method", METHODS)
    check_method(method)
    stated = [k for k in ("lam", "p", "df", "period", "log_lam") if getattr(given, k) is not None]
    if len(stated) > 1:
        raise ValueError(
            f"state at most one of lam, p, df and period, not both {stated[0]} and {stated[1]}"
        )
    selection: Selection | None = _read_selection(given.criterion, given.search, given.pooled)
    if (given.criterion == "mse") != (given.noise_variance is not None):
        raise ValueError("criterion='mse' needs noise_variance, and no other criterion uses it")
    if stated:
        selection = Selection("df", None, bool(given.pooled)) if stated == ["df"] else None

    leave_out = whole_number(given.leave_out, "leave_out")
    if leave_out and given.criterion != "cv":
        raise ValueError(f"leave_out needs criterion='cv', not criterion={given.criterion!r}")
    used = {name for name in ("cycle", "roughness", "loss") if getattr(given, name) is not None}
    used |= {name for name in ("leave_out", "pins") if getattr(given, name)}
    if not stated:
        used |= {f"criterion={given.criterion!r}", "pooled" if given.pooled else ""}
    for first, second in _INCOMPATIBLE:
        if {first, second} <= used:
            raise ValueError(f"{first} and {second} cannot be used together")

    pin_orders = tuple(whole_number(pin.nu, "the nu of a pin") for pin in given.pins)
    if max(pin_orders, default=0) >= order:
        raise ValueError(
            f"at degree {2 * order - 1} pins can hold only derivatives below {order}, not "
            f"nu={max(pin_orders)}; fit a higher degree"
        )
    return Model(order, method, selection, pin_orders, given.cycle is not None, leave_out)


def _read_selection(criterion: Any, search: Any, pooled: Any) -> Selection:
    is_optimiser = all(callable(getattr(search, name, None)) for name in ("init", "update"))
    if not (is_optimiser or isinstance(search, Golden)):
        one_of(search, "search", SEARCHES, " or an optax optimiser such as optax.adam(0.1)")
    if not isinstance(pooled, bool | np.bool_):
        raise TypeError(f"pooled must be True or False (under jit, static), not {pooled!r}")
    return Selection(one_of(criterion, "criterion", CRITERIA), search, bool(pooled))


def _pins(pins: Any) -> tuple[Pin, ...]:
    pins = () if pins is None else tuple(pins) if np.iterable(pins) else (pins,)
    if not all(isinstance(pin, Pin) for pin in pins):
        raise TypeError(f"pins must be a sequence of jaxspline.Pin(x, value, nu), not {pins!r}")
    return pins


def _read_pins(
    pins: tuple[Pin, ...], each: Callable[..., AnyArray], frame: Frame, data: Data
) -> Any:
    places, values = [], []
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


def _read_loss(loss: Any, each: Callable[..., AnyArray]) -> Loss:
    if not isinstance(loss, Loss):
        name = one_of(loss, "loss", ("huber", "bisquare"), ", or a Huber, Bisquare or Expectile")
        loss = Huber() if name == "huber" else Bisquare()
    given = {field.name: getattr(loss, field.name) for field in fields(loss)}
    numbers = {
        k: each(v, k, as_floats) for k, v in given.items() if (k, v is None) != ("scale", True)
    }
    for name, number in numbers.items():
        if isinstance(loss, Expectile):
            refuse(number, lambda v: ~((v > 0) & (v < 1)), "tau must lie strictly between 0 and 1")
        refuse(number, lambda v: ~(v > 0) | is_infinite(v), f"{name} must be positive and finite")
    return replace(loss, **numbers)
