"""What each public call does with its `Problem`: run the two stages, and report on them."""

from typing import Any

from jax import Array

from jaxspline import _pipeline
from jaxspline._backend.plan import Work
from jaxspline._build import build_spline
from jaxspline._cache import CachedJit
from jaxspline._host import policy
from jaxspline._host.reports import report
from jaxspline._host.run import Call, to_host
from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.problem import Problem
from jaxspline._model import Data, Output, Settled
from jaxspline._spline import Spline
from jaxspline._status import Fault, Status, is_fault, without_causes


@arrays.transfers_allowed
def fit(problem: Problem) -> Spline:
    # The last stage can read a `period` itself, but that makes it another program to compile.
    spares_a_program = problem.data.design.period is not None and policy.is_small(problem.data)
    settled, result, status = _run_stages(problem, _pipeline.fit, must_settle=spares_a_program)
    report(status, problem, settled, returned=True)
    return build_spline(problem, settled, result, without_causes(status))


@arrays.transfers_allowed
def smooth(problem: Problem) -> Array:
    settled, values, status = _run_stages(problem, _pipeline.smooth, problem.output)
    report(status, problem, settled, returned=False)
    if problem.points is None:
        return arrays.to_device(arrays.move_axis(values, -1, problem.frame.axis))
    return arrays.to_device(problem.points.shaped(values))


@arrays.transfers_allowed
def gcv(problem: Problem) -> Array:
    settled, score, status = _run_stages(problem, _pipeline.gcv)
    report(status, problem, settled, returned=False)
    return arrays.to_device(score)


def first_stage(problem: Problem) -> Call:
    """The call that settles lam and the weights. It leaves out all that only the last one needs."""
    model = problem.model._replace(slope=0, curvature=0)
    data = Data(problem.data.design, problem.data.y, level=None, loss=problem.data.loss)
    work = Work.SEARCH if model.selection or data.loss else Work.SOLVE
    return Call.of(_pipeline.jitted_settle(model), work, model, data=data)


def _run_stages(
    problem: Problem, last_stage: CachedJit, *static: Output, must_settle: bool = False
) -> tuple[Settled | None, Any, AnyArray]:
    """What was settled, if anything; the result of the last stage; and a code for each series."""
    model = problem.model
    data = problem.data
    workers = problem.workers

    def last_call(data: Data) -> Call:
        work = Work.SEARCH if _pipeline.is_shaped(model, data) else Work.SOLVE
        return Call.of(last_stage, work, model._replace(selection=None), *static, data=data)

    if not (model.selection or data.loss or model.leave_out or must_settle):
        result, status = last_call(data).run(workers)
        return None, result, status

    first = first_stage(problem)
    if first.is_lone_series and data.loss is None:
        # A lone lam has no padding to trim, so its solve is queued while the search still runs.
        queued = first.start()
        last = last_call(data)
        result, status = last._replace(data=queued.applied_to(last.data)).run()
        settled = to_host(queued)
    else:
        settled = first.run(workers)
        result, status = last_call(settled.applied_to(data)).run(workers)

    # A fault in the first stage reaches the last only as a lam of NaN, so take it from the first.
    is_echo = (status == Fault.LAM.value) & is_fault(settled.status)
    xp = arrays.namespace(status, settled.status)
    return settled, result, xp.where((status == Status.OK.value) | is_echo, settled.status, status)
