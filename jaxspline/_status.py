"""The outcome of fitting one series."""

import enum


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
