"""The outcome of fitting one series."""

import enum
from typing import TypeVar

import numpy as np

from jaxspline._numerics.logs import AnyArray, namespace

_Codes = TypeVar("_Codes", bound=AnyArray)


class Status(enum.IntEnum):
    """What became of a series. `Spline.status` holds one of these for each, as integers.

    >>> Status(1)
    <Status.AT_BOUND: 1>
    """

    OK = 0
    """The fit is what was asked for."""
    AT_BOUND = 1
    """The search ended at interpolation or at the polynomial, or the observed sites are too sparse
    for the `period`. The fit is valid."""
    NOT_CONVERGED = 2
    """A search for lam, weights or a shape ran out of steps. The fit is the last one it reached."""
    TOO_FEW_POINTS = 3
    """Fewer than (degree + 1) / 2 distinct sites were observed. The fit is NaN."""
    INVALID_INPUT = 4
    """A value was infinite, negative or out of range. The fit is NaN."""
    IMPRECISE = 5
    """The problem is beyond this floating-point type. The fit is unreliable, or NaN."""
    BREAKDOWN = 6
    """A robust loss rejected over a third of the points, so the outliers may be the others. The
    fit is the one that it reached."""


class Fault(enum.IntEnum):
    """What is invalid about a series. A kernel gives one in place of `Status.INVALID_INPUT`.

    The values lie above those of `Status`, so one array of codes holds both.
    """

    LAM = 16  # it is NaN, which is also how a fault in finding it reaches the last stage
    X = enum.auto()
    Y = enum.auto()
    WEIGHTS = enum.auto()
    ROUGHNESS = enum.auto()
    CYCLE = enum.auto()
    PINS = enum.auto()
    PERIOD = enum.auto()
    DF = enum.auto()
    NOISE_VARIANCE = enum.auto()
    GAMMA = enum.auto()
    INIT = enum.auto()
    LEAVE_OUT = enum.auto()
    LOSS = enum.auto()
    BOUNDS = enum.auto()
    MAX_GAP = enum.auto()


def is_fault(codes: _Codes) -> _Codes:
    return namespace(codes).greater_equal(codes, Fault.LAM.value)


def without_causes(codes: _Codes) -> _Codes:
    """The statuses that a caller sees, in which every fault is `INVALID_INPUT`."""
    return namespace(codes).where(is_fault(codes), Status.INVALID_INPUT.value, codes)


def tally(status: AnyArray) -> str:
    """The one status of a batch, or how many series have each."""
    names = {status.value: status.name for status in Status}
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if len(codes) == 1:
        return names.get(codes[0], "?")
    return " + ".join(
        f"{count} {names.get(code, '?')}" for code, count in zip(codes, counts, strict=True)
    )
