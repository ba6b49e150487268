"""What each public call does: read its arguments, run the compiled path, and report."""

from typing import Any

from jax import Array

from jaxspline import _pipeline
from jaxspline._batching import host
from jaxspline._inputs import arrays, options
from jaxspline._inputs.problem import Arguments, Problem, read_problem
from jaxspline._inputs.reports import report
from jaxspline._series.kernels import Output
from jaxspline._spline import Spline, build_spline


def fit(given: Arguments, partial: bool = False) -> Spline:
    """`partial` says that these series are only a part of the caller's batch."""
    with arrays.postponing() as checks:
        problem = read_problem(given)
    outcome, status = _run(_pipeline.fit, problem, given)
    report(status, problem, checks, returned=True, partial=partial)
    return build_spline(problem, outcome, status)


def smooth(
    given: Arguments,
    nu: Any = 0,
    at: Any = None,
    extrapolate: Any = "natural",
    max_gap: Any = None,
    partial: bool = False,
) -> Array:
    output = Output(options.whole_number(nu, "nu"), options.read_extrapolation(extrapolate))
    with arrays.postponing() as checks:
        problem = read_problem(given)
        data, frame = problem.data, problem.frame
        if max_gap is not None:
            data = data._replace(max_gap=problem.each(max_gap, "max_gap", frame.units.length))
    if at is not None:
        points = frame.points(frame.units.same_kind(at, "at"), "at", data.y.shape[:-1])
        data = data._replace(at=points.local)
    values, status = _run(_pipeline.smooth, problem._replace(data=data), given, output)
    report(status, problem, checks, returned=False, partial=partial)
    return arrays.to_device(
        arrays.move_axis(values, -1, frame.axis) if at is None else points.shaped(values)
    )


def gcv(given: Arguments) -> Array:
    with arrays.postponing() as checks:
        problem = read_problem(given)
    score, status = _run(_pipeline.gcv, problem, given)
    report(status, problem, checks, returned=False, partial=False)
    return arrays.to_device(score)


def chosen_log_lam(given: Arguments) -> Any:
    return _run(_pipeline.chosen_log_lam, read_problem(given), given)


def _run(function: Any, problem: Problem, given: Arguments, *static: Any) -> Any:
    workers = options.read_workers(given.workers)
    return host.run(function, problem.model, *static, data=problem.data, workers=workers)
