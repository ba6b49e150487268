"""What each public call does: read its arguments, run the compiled path, and report."""

from typing import Any

import numpy as np
from jax import Array

from jaxspline import _pipeline
from jaxspline._backend.plan import Work
from jaxspline._build import build_spline
from jaxspline._host import policy
from jaxspline._host.reports import report
from jaxspline._host.run import Call, in_two_stages
from jaxspline._inputs import arrays, options
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.problem import Problem, read_problem
from jaxspline._model import Data, Output, Settled
from jaxspline._spline import Spline
from jaxspline._status import Fault, Status, is_fault, without_causes


@arrays.transfers_allowed
def fit(given: Arguments, partial: bool = False) -> Spline:
    """`partial` says that these series are only a part of the caller's batch."""
    with arrays.postponing() as checks:
        problem = read_problem(given)
    settled, result, status = _run(_pipeline.fit, problem, given)
    report(status, problem, settled, checks, returned=True, partial=partial)
    return build_spline(problem, settled, result, without_causes(status))


@arrays.transfers_allowed
def smooth(
    given: Arguments,
    nu: Any = 0,
    at: Any = None,
    extrapolate: Any = "natural",
    max_gap: Any = None,
    fill_value: Any = np.nan,
    partial: bool = False,
) -> Array:
    output = Output(options.whole_number(nu, "nu"), options.read_extrapolation(extrapolate))
    with arrays.postponing() as checks:
        problem = read_problem(given)
        data = problem.data
        frame = problem.frame
        if not (isinstance(fill_value, float) and np.isnan(fill_value)):
            data = data._replace(
                fill_value=problem.each(fill_value, "fill_value", arrays.as_floats)
            )
            partial = True  # so a lone series that fails is filled too
        if max_gap is not None:
            if given.units is None:
                frame.units.advise(max_gap, "max_gap")
            data = data._replace(max_gap=problem.each(max_gap, "max_gap", frame.units.length))
    if at is not None:
        at = frame.units.points(frame.units.same_kind(at, "at"), "at")
        points = frame.laid_out(at, "at", data.y.shape[:-1])
        data = data._replace(at=frame.localised(points.local))
        if data.design.remainder is not None:
            data = data._replace(at_remainder=frame.remainder(points.local))
    problem = problem._replace(data=data)
    settled, values, status = _run(_pipeline.smooth, problem, given, output)
    report(status, problem, settled, checks, returned=False, partial=partial)
    values = arrays.move_axis(values, -1, frame.axis) if at is None else points.shaped(values)
    return arrays.to_device(values)


@arrays.transfers_allowed
def gcv(given: Arguments) -> Array:
    with arrays.postponing() as checks:
        problem = read_problem(given)
    settled, score, status = _run(_pipeline.gcv, problem, given)
    report(status, problem, settled, checks, returned=False, partial=False)
    return arrays.to_device(score)


def chosen_log_lam(given: Arguments) -> Any:
    return _settling(read_problem(given))().log_lam


def _settling(problem: Problem) -> Call:
    model = problem.model
    data = problem.data
    work = Work.SEARCH if model.selection or data.loss else Work.SOLVE
    needed = Data(data.design, data.y, None, data.loss)
    return Call(
        _pipeline.jitted_settle(model), work, model._replace(slope=0, curvature=0), data=needed
    )


def _run(last: Any, problem: Problem, given: Arguments, *static: Any) -> tuple[Any, Any, Any]:
    """What was settled, if anything; the result of the last stage; and the status."""
    model = problem.model
    data = problem.data
    workers = options.read_workers(given.workers)

    def finish(settled: Settled | None) -> Call:
        own = data if settled is None else settled.applied_to(data)
        work = Work.SEARCH if _pipeline.is_shaped(model, data) else Work.SOLVE
        return Call(last, work, model._replace(selection=None), *static, data=own)

    # The last stage can read a `period` too, but then it is another program.
    spares_a_program = (
        last is _pipeline.fit and data.design.period is not None and policy.is_small(data)
    )
    if not (model.selection or data.loss or model.leave_out or spares_a_program):
        result, status = finish(None)(workers)
        return None, result, status
    settled, (result, status) = in_two_stages(_settling(problem), finish, workers)
    xp = arrays.namespace(status, settled.status)
    # A fault in the first stage reaches the last only as a lam of NaN, so take it from the first.
    is_echo = (status == Fault.LAM.value) & is_fault(settled.status)
    return settled, result, xp.where((status == Status.OK.value) | is_echo, settled.status, status)
