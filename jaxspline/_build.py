"""Put the results of a call together as a `Spline`."""

from typing import cast

import jax
import numpy as np

from jaxspline._host import policy
from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline._inputs.problem import Problem
from jaxspline._model import Design, Settled
from jaxspline._piecewise import PiecewisePolynomial
from jaxspline._series.kernels import FullFit
from jaxspline._spline import Spline
from jaxspline._stored import keys


def build_spline(
    problem: Problem, settled: Settled | None, fit: FullFit, status: AnyArray
) -> Spline:
    data = problem.data if settled is None else settled.applied_to(problem.data)
    batch = status.shape

    # A spline keeps only those fields of the design that a pickle would keep too.
    design = Design(**keys.DESIGN.fields(keys.DESIGN.stored(data.design)))
    design = design._replace(bounds=data.bounds)
    evaluations = np.zeros((1,) * len(batch), np.int32) if settled is None else settled.evaluations
    y = data.y if fit.shifted_y is None else fit.shifted_y
    given = problem.frame, design, y, data.level, evaluations
    frame, design, y, level, evaluations = arrays.copied_to_batch(given, status)
    lam = fit.lam
    if problem.lam is not None:  # as it was stated, not by way of its logarithm
        lam = namespace(lam, problem.lam).where(fit.pieces.usable, problem.lam, np.nan)
    spline = Spline(
        **fit.statistics._asdict(),
        log_lam=fit.log_lam,
        lam=lam,
        status=cast(jax.Array, status),  # like the rest, it reaches the device below
        evaluations=cast(jax.Array, evaluations),
        _fitted=fit.fitted,
        _residuals=fit.residuals,
        _leverage=fit.leverage,
        _curve=PiecewisePolynomial(fit.pieces, frame, problem.model.order),
        _design=design,
        _y=y,
        _level=level,
        _model=problem.model.for_one_solve(),
    )
    if isinstance(status, jax.Array) or not policy.may_defer(data):
        return arrays.to_device(spline)._with_workers(problem.workers)
    return spline._with_workers(problem.workers)._deferred(_curve=spline._curve._deferred())
