"""Run the programs of an additive model. Data on the host are padded, and shared among threads."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxspline._additive import stages
from jaxspline._additive.errors import Question
from jaxspline._additive.formula import Formula, Inputs, Variable
from jaxspline._additive.kernels import ByRow
from jaxspline._additive.stages import Inquiry, Outcome
from jaxspline._backend.ordering import is_shuffled
from jaxspline._backend.plan import Work
from jaxspline._cache import CachedJit
from jaxspline._host import policy
from jaxspline._host.padding import Padding
from jaxspline._host.run import Call
from jaxspline._inputs.arrays import AnyArray, is_on_host
from jaxspline._inputs.options import AT, DATA_PADDING, X_PADDING
from jaxspline._numerics.trees import marks


def fit(formula: Formula, inputs: Inputs, workers: int | None) -> tuple[ByRow, Outcome]:
    if not is_on_host(inputs):
        return stages.fit(formula, inputs)
    formula = formula._replace(known_sorted=not is_shuffled(inputs.design.x))
    padding = Padding.of(Work.SEARCH, inputs.y.shape)
    by_row, outcome = _run(stages.fit, (formula,), padding, inputs, _fills(inputs), workers)
    return _without_last(padding.sites, by_row, len(padding.batch)), outcome


def standard_errors(
    formula: Formula, is_whole: bool, nu: int, inquiry: Inquiry, workers: int | None
) -> AnyArray:
    static = formula, is_whole, nu
    if not is_on_host(inquiry):
        return stages.standard_errors(*static, inquiry)
    points = next(points for points in inquiry.question.points if points is not None)
    padding = Padding.of(Work.DIAGNOSE, inquiry.y.shape).with_points(points)
    fills = Inquiry(_fills(inquiry.inputs), Question(None, None, None, AT.padding))  # type: ignore[arg-type]
    errors = _run(stages.standard_errors, static, padding, inquiry, fills, workers)
    return _without_last(padding.points or 0, errors, len(padding.batch))


def _fills(inputs: Inputs) -> Any:
    """Every value in an added row is missing."""
    variables = (Variable(X_PADDING),) * len(inputs.variables)
    return marks(
        Inputs, design=DATA_PADDING.design, y=X_PADDING, variables=variables, offset=X_PADDING
    )


def _run(
    program: CachedJit,
    static: tuple[Any, ...],
    padding: Padding,
    data: Inputs | Inquiry,
    fills: Hashable,
    workers: int | None,
) -> Any:
    """The results have the caller's batch, but still the added rows or points.

    `Padding.trim` would take those off every result, also off one that runs along some knots.
    """
    padded = padding.pad(data, fills)
    columns = stages.task_of(static[0]).columns
    n = padded.y.shape[-1]
    size = policy.series_in_a_part(Work.SEARCH, padding.series, n * columns, padded.y.dtype)
    part = None if size == padding.series else size
    return Call(program, static, padded, padding._replace(sites=0, points=None), part).run(workers)


def _without_last(count: int, results: Any, rank: int) -> Any:
    """Trim each result that has an axis beyond those of the batch."""

    def trimmed(array: np.ndarray) -> np.ndarray:
        return array[..., :-count] if count and array.ndim > rank else array

    return jax.tree.map(trimmed, results)
