"""When a fit has run on concrete data, turn its statuses into an error or one warning."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxspline._inputs.arrays import is_traced, warn
from jaxspline._inputs.problem import Problem
from jaxspline._status import Status

_NO_CURVE = Status.TOO_FEW_POINTS, Status.INVALID_INPUT, Status.IMPRECISE


def report(
    status: Any, problem: Problem, checks: list[Callable[[], None]], returned: bool, partial: bool
) -> None:
    """Fetching the statuses is the one time that a call waits for an accelerator.

    Args:
        status: One for each series.
        problem: What was fitted.
        checks: Those on the input that were put off, since each would have had to wait too.
        returned: The caller gets the statuses, and can see a doubtful fit there.
        partial: This is only a part of a batch, so it is no error if all its series fail.
    """
    is_known = not is_traced(status) and getattr(status, "is_fully_addressable", True)
    codes = np.asarray(status if is_known else Status.INVALID_INPUT)
    if not np.count_nonzero(codes):
        return
    invalid = codes == Status.INVALID_INPUT
    for check in checks if invalid.any() else ():
        check()
    model = problem.model
    data = problem.data
    has_period = data.design.period is not None
    if not is_known or codes.max(initial=0) <= (Status.OK if has_period else Status.AT_BOUND):
        return

    fewest = 1 if model.cyclic else model.order
    need = f"degree {model.degree} needs at least {fewest} distinct observed site(s)"
    if data.loss is not None:
        need += " to which the loss leaves a weight"
    if codes.ndim == 0 and codes == Status.TOO_FEW_POINTS and not partial:
        raise ValueError(f"too few points: {need}, with finite x and y and a positive weight")
    blank = "NaN" if data.fill_value is None else "set to fill_value"
    outcomes = {Status.TOO_FEW_POINTS: f"have too few points ({need}) and are {blank}"}
    if data.y.shape[-1] == 1:
        outcomes[Status.TOO_FEW_POINTS] += "; each has length 1, so check `axis`"
    if invalid.any():
        cause, is_personal = _cause(tuple(np.argwhere(invalid)[0]), problem)
        if not is_personal or (np.isin(codes, _NO_CURVE).all() and not partial):
            raise ValueError(cause)
        outcomes[Status.INVALID_INPUT] = f"are {blank}; in the first, {cause}"
    outcomes[Status.BREAKDOWN] = "have over a third of their points rejected, and are unsound"
    if has_period:
        outcomes[Status.AT_BOUND] = (
            "have fewer than two observed sites to a period, and are hardly smoothed"
        )
    if not returned:
        search = "a search for lam" if data.loss is None else "a reweighting or a search for lam"
        if model.slope or model.curvature or data.bounds:
            search = f"a search for their shape, or {search},"
        outcomes[Status.NOT_CONVERGED] = f"have {search} that did not converge"
        outcomes[Status.IMPRECISE] = (
            f"are beyond the range of {data.y.dtype}: unreliable, or {blank}"
        )
    counts = {outcome: np.count_nonzero(codes == code) for code, outcome in outcomes.items()}
    notes = [f"{count} of {codes.size} series {what}" for what, count in counts.items() if count]
    if notes:
        warn("; ".join(notes))


def _cause(index: tuple, problem: Problem) -> tuple[str, bool]:
    """Why a series is invalid, and whether the same options could suit another series."""
    model = problem.model
    data = problem.data
    units = problem.frame.units

    def of_series(array: Any) -> np.ndarray:
        array = np.asarray(array)
        return np.broadcast_to(array, data.y.shape[:-1] + array.shape[len(index) :])[index]

    design, y = jax.tree.map(of_series, (data.design, data.y))
    x = design.x
    weights = np.ones_like(y) if design.weights is None else design.weights
    present = ~np.isnan(x) & ~np.isnan(y)
    if np.isnan(weights[present]).any():
        return "weights must not be NaN at an observed point; give 0 to leave it out", False
    if design.log_lam is not None and np.isnan(design.log_lam):
        return "lam must be 0 or more (not negative or NaN)", False
    if model.pin_orders and _pins_clash(design, model.pin_orders):
        return "two pins contradict each other: they give one derivative two values at one x", False
    distinct = len(np.unique(x[present & (weights > 0)]))
    if design.cycle is not None and distinct:  # phases that differ by rounding are one
        rounding = max(4 * np.finfo(x.dtype).eps * np.nanmax(abs(x)), design.x_rounding or 0)
        x = x % design.cycle
        phases = np.sort(x[present & (weights > 0)])
        steps = np.diff(phases, append=phases[0] + design.cycle)
        distinct = max(int(np.sum(steps > rounding)), 1)
    spacing = (np.nanmax(x) - np.nanmin(x)) / max(np.isfinite(x).sum() - 1, 1)
    if design.period is not None and (design.period < 2 * spacing or not model.leave_out):
        unit = f" {units.unit}" if units.unit else ""
        advice = (
            " (with times, give a timedelta or a string such as '10D')" if units.seconds else ""
        )
        rule = f"period must be at least twice the mean spacing of x, which is {spacing:.6g}{unit}"
        return f"{rule}, but got {design.period:.6g}{unit}{advice}", True
    if model.selection and model.selection.criterion == "df":
        sites = "distinct observed sites" + " (less any that are pinned)" * bool(model.pin_orders)
        rule = f"df must lie between {model.least_df} and {distinct}, the number of {sites}"
        return f"{rule}, but got {design.target:g}", True
    if model.leave_out:
        rule = f"leave_out={model.leave_out} leaves too few points of {distinct} distinct sites"
        return f"{rule}: {model.order} must remain beside each block", True
    return f"the range of x overflows {x.dtype}; rescale it", False


def _pins_clash(design: Any, orders: tuple[int, ...]) -> bool:
    apart = abs(design.pin_x[:, None] - design.pin_x[None])
    if design.cycle is not None:
        apart = np.minimum(apart % design.cycle, -apart % design.cycle)
        apart = apart > 8 * np.finfo(apart.dtype).eps * np.nanmax(abs(design.x))
    same = (apart == 0) & np.equal.outer(orders, orders)
    return bool(np.any(same & np.not_equal.outer(design.pin_values, design.pin_values)))
