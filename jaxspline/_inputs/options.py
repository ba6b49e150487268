"""Check how smoothness is stated or to be chosen."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.arrays import AnyArray, as_floats, is_infinite, refuse
from jaxspline._inputs.data import Data
from jaxspline._selection import objectives, searches
from jaxspline._settings import MAX_DEGREE, Choice, Solver


class Request(NamedTuple):
    """The options about smoothness, as the caller gave them."""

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


class Smoothness(NamedTuple):
    """The numbers among the options, each with the batch's rank, or None."""

    lam: AnyArray = None
    log_lam: AnyArray = None
    period: AnyArray = None
    response: AnyArray = None
    target: AnyArray = None  # a df, or a noise variance
    log_init: AnyArray = None


def one_of(value: Any, name: str, allowed: Sequence[str], other: str = "") -> str:
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, allowed))}{other}, not {value!r}"
        )
    return value


def whole_number(value: Any, name: str) -> int:
    if arrays.is_traced(value):
        raise TypeError(f"{name} must be a Python integer; under jit, make it a static argument")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < 0:
        raise ValueError(f"{name} must not be negative, but got {value}")
    return int(value)


def read_order(degree: Any) -> int:
    degree = whole_number(degree, "degree")
    if degree % 2 == 0:
        raise ValueError(
            f"degree must be odd (1 linear, 3 cubic, 5 quintic, ...), not even: {degree}"
        )
    if degree > MAX_DEGREE:
        raise ValueError(f"degree {degree} is too high: the highest supported is {MAX_DEGREE}")
    return (degree + 1) // 2


def read_solver(degree: Any, method: Any, per_weight: bool = False) -> Solver:
    method = one_of(method, "method", ("auto", "sequential", "parallel"))
    return Solver(read_order(degree), method, per_weight)


def read_lam(value: Any, name: str = "lam") -> AnyArray:
    lam = as_floats(value, name)
    refuse(lam, lambda v: ~(v >= 0), f"{name} must be 0 or more (not negative or NaN)")
    return lam


def read_share(value: Any, name: str) -> AnyArray:
    share = as_floats(value, name)
    refuse(share, lambda v: ~((v >= 0) & (v <= 1)), f"{name} must lie in [0, 1]")
    return share


def read_length(value: Any, name: str) -> AnyArray:
    """A positive distance along x. A duration becomes seconds."""
    array = arrays.as_array(value, name, temporal=True)
    if array.dtype.kind == "M":
        raise TypeError(f"{name} must be a number or a duration, not a date")
    length = as_floats(coordinates.seconds(array) if array.dtype.kind == "m" else array, name)
    refuse(length, lambda v: ~(v > 0), f"{name} must be positive")
    return length


def log_of(value: AnyArray) -> AnyArray:
    """log on [0, inf], with a gradient of 0 at both ends; NaN elsewhere."""
    return _traced_log(value) if isinstance(value, jax.Array) else _log(value)


def _log(value: AnyArray) -> AnyArray:
    xp, inside = arrays.namespace(value), (value > 0) & (value < np.inf)
    logarithm = xp.where(inside, xp.log(xp.where(inside, value, 1)), np.nan)
    return xp.where(value == 0, -np.inf, xp.where(value == np.inf, np.inf, logarithm))


_traced_log = jax.jit(_log)


def odds_against(share: AnyArray) -> AnyArray:
    """(1 - share) / share, with a finite gradient at 0."""
    xp = arrays.namespace(share)
    return xp.where(share == 0, np.inf, (1 - share) / xp.where(share == 0, 1, share))


def read_smoothness(data: Data, order: int, asked: Request) -> tuple[Smoothness, Choice | None]:
    """The choice is None if no search is needed."""
    lam, p, df, period, response, criterion, noise_variance, search, init, pooled = asked
    stated = [name for name in ("lam", "p", "df", "period") if getattr(asked, name) is not None]
    if len(stated) > 1:
        raise ValueError(
            f"state at most one of lam, p, df and period, not both {stated[0]} and {stated[1]}"
        )
    choice = _read_choice(criterion, search, pooled)
    if (criterion == "mse") != (noise_variance is not None):
        raise ValueError("criterion='mse' needs noise_variance, and no other criterion uses it")

    values = {}
    if lam is not None or p is not None:
        lam = read_lam(lam) if p is None else odds_against(read_share(p, "p"))
        values = {"lam": lam, "log_lam": log_of(lam)}
    elif period is not None:
        if (
            arrays.as_array(period, "period", temporal=True).dtype.kind == "m"
            and not data.time_kind
        ):
            raise TypeError(
                "period is a duration, but x holds plain numbers; give it in units of x"
            )
        values = {
            "period": read_length(period, "period"),
            "response": read_share(response, "response"),
        }
    elif df is not None:
        choice, values["target"] = Choice("df", None, choice.pooled), as_floats(df, "df")
        n = data.y.shape[-1]
        limits = (
            f"df must lie between {order} and the number of distinct observed sites (at most {n})"
        )
        refuse(values["target"], lambda v: ~((v >= order) & (v <= n)), limits)
    elif noise_variance is not None:
        noise = read_lam(noise_variance, "noise_variance")
        refuse(noise, is_infinite, "noise_variance must be finite")
        values["target"] = arrays.cast(noise, data.y.dtype, "noise_variance")
    searches_for_lam = not stated or df is not None
    if searches_for_lam and init is not None:
        values["log_init"] = log_of(read_lam(init, "init"))

    names = {"target": "noise_variance" if df is None else "df", "log_init": "init"}
    names |= dict.fromkeys(("lam", "log_lam"), "lam" if p is None else "p")
    with np.errstate(over="ignore"):  # only lam can overflow, and it is its log that is used
        shaped = {
            key: data.for_each_series(value, names.get(key, key)).astype(data.y.dtype)
            for key, value in values.items()
        }
    return Smoothness(**shaped), choice if searches_for_lam else None


def _read_choice(criterion: Any, search: Any, pooled: Any) -> Choice:
    is_optimiser = all(callable(getattr(search, name, None)) for name in ("init", "update"))
    if not (is_optimiser or isinstance(search, searches.Golden)):
        one_of(search, "search", searches.NAMES, " or an optax optimiser such as optax.adam(0.1)")
    if not isinstance(pooled, bool | np.bool_):
        raise TypeError(f"pooled must be True or False (under jit, static), not {pooled!r}")
    return Choice(one_of(criterion, "criterion", objectives.CRITERIA), search, bool(pooled))
