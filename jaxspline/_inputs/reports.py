"""When a fit has run on concrete data, turn its statuses into an error or one warning."""

import sys
import warnings
from typing import Any

import numpy as np

from jaxspline._inputs.arrays import is_traced
from jaxspline._inputs.data import Data
from jaxspline._inputs.options import Smoothness
from jaxspline._status import Status


def report(status: Any, data: Data, smoothness: Smoothness, order: int, returned: bool) -> None:
    """`returned` says that the caller gets the statuses, and can see a doubtful fit there."""
    if is_traced(status) or not getattr(status, "is_fully_addressable", True):
        return
    codes = np.asarray(status)
    if codes.max(initial=0) <= Status.AT_BOUND:
        return
    need = f"degree {2 * order - 1} needs at least {order} distinct observed site(s)"
    if codes.ndim == 0 and codes == Status.TOO_FEW_POINTS:
        raise ValueError(f"too few points: {need}, with finite x and y and a positive weight")
    outcomes = {Status.TOO_FEW_POINTS: f"have too few points ({need}) and are NaN"}
    if data.y.shape[-1] == 1:
        outcomes[Status.TOO_FEW_POINTS] += "; each has length 1, so check `axis`"
    invalid = codes == Status.INVALID_INPUT
    if invalid.any():
        cause, is_personal = _cause(tuple(np.argwhere(invalid)[0]), data, smoothness, order)
        if not is_personal or (codes >= Status.TOO_FEW_POINTS).all():
            raise ValueError(cause)
        outcomes[Status.INVALID_INPUT] = f"are NaN; in the first, {cause}"
    if not returned:
        outcomes[Status.NOT_CONVERGED] = "have a search for lam that did not converge"
        outcomes[Status.IMPRECISE] = f"are beyond the range of {data.y.dtype}: unreliable, or NaN"
    counts = {outcome: np.count_nonzero(codes == code) for code, outcome in outcomes.items()}
    notes = [f"{count} of {codes.size} series {what}" for what, count in counts.items() if count]
    if notes:
        warn("; ".join(notes))


def _cause(index: tuple, data: Data, smoothness: Smoothness, order: int) -> tuple[str, bool]:
    """Why a series is invalid, and whether the same options could suit another series."""

    def of_series(array: Any) -> np.ndarray:
        array = np.asarray(array)
        return np.broadcast_to(array, data.y.shape[:-1] + array.shape[len(index) :])[index]

    x, y = of_series(data.design.x), of_series(data.y)
    weights = np.ones_like(y) if data.design.weights is None else of_series(data.design.weights)
    present = ~np.isnan(x) & ~np.isnan(y)
    if np.isnan(weights[present]).any():
        return "weights must not be NaN at an observed point; give 0 to leave it out", False
    if smoothness.period is not None:
        spacing = (np.nanmax(x) - np.nanmin(x)) / max(np.isfinite(x).sum() - 1, 1)
        unit = " seconds (with dates, give a timedelta)" if data.time_kind else ""
        rule = f"period must be at least twice the mean spacing of x, which is {spacing:.6g}{unit}"
        return f"{rule}, but got {of_series(smoothness.period):.6g}", True
    if smoothness.target is not None:
        distinct = len(np.unique(x[present & (weights > 0)]))
        rule = f"df must lie between {order} and {distinct}, the number of distinct observed sites"
        return f"{rule}, but got {of_series(smoothness.target):g}", True
    return f"the range of x overflows {x.dtype}; rescale it", False


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxspline."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
