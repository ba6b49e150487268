"""Checks on single options."""

import numbers
from collections.abc import Sequence
from typing import Any

from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray, as_floats, refuse
from jaxspline._model import MAX_DEGREE


def one_of(value: Any, name: str, allowed: Sequence[str], other: str = "") -> str:
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, allowed))}{other}, not {value!r}"
        )
    return value


def whole_number(value: Any, name: str) -> int:
    if type(value) is int and value >= 0:
        return value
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


def read_lam(value: Any, name: str = "lam") -> AnyArray:
    lam = as_floats(value, name)
    refuse(lam, lambda v: ~(v >= 0), f"{name} must be 0 or more (not negative or NaN)")
    return lam


def read_share(value: Any, name: str) -> AnyArray:
    share = as_floats(value, name)
    refuse(share, lambda v: ~((v >= 0) & (v <= 1)), f"{name} must lie in [0, 1]")
    return share


def read_extrapolation(extrapolate: Any) -> str:
    return one_of(extrapolate, "extrapolate", ("natural", "polynomial", "nan"))


def read_workers(workers: Any) -> int | None:
    if workers is not None and whole_number(workers, "workers") == 0:
        raise ValueError("workers must be at least 1, or None for every core")
    return workers if workers is None else int(workers)
