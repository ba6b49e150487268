"""When a model has been fitted to concrete data, turn its codes into an error or one warning."""

import numpy as np

from jaxspline._additive.checks import Verdict
from jaxspline._additive.formula import TermFault
from jaxspline._gam.reading import Specification
from jaxspline._inputs.arrays import is_traced, refuse, warn
from jaxspline._status import Fault, Status, is_fault

_CAUSES = {
    Status.TOO_FEW_POINTS: (
        "too few rows are complete: the term {term} needs two distinct values, or one on a cycle, "
        "each unpenalised coefficient needs a row, and an estimated dispersion one more"
    ),
    Fault.X: "the variable of the term {term} is infinite, or its range overflows {dtype}",
    Fault.Y: "the size of {y} overflows {dtype}; rescale it",
    Fault.WEIGHTS: "weights must be finite and not negative",
    Fault.CYCLE: "the cycle of the term {term} must be positive and finite in {dtype}",
    TermFault.RESPONSE: "for the {family} family, {y} {rule}",
    TermFault.OFFSET: (
        "offset must not be infinite at an observed row; to leave out a row of no exposure, make "
        "its y NaN"
    ),
    TermFault.THETA: "theta must be positive and finite in {dtype}",
    TermFault.VALUES: "the variable of the term {term} is infinite, or has an unknown level",
    TermFault.KNOTS: "the knots of the term {term} must be finite",
    TermFault.SPANNED: (
        "the term {term} is spanned by the intercept and the other terms, so its effect cannot be "
        "told from theirs. Over the observed rows it may be constant, lack a level, or repeat the "
        "straight line that every smooth off a cycle holds"
    ),
}
_BAD_SMOOTHNESS = {
    "lam": "the lam of the term {term} must be 0 or more (not negative or NaN)",
    "df": "the df of the term {term} must not exceed the number of its distinct observed values",
    "period": "the period of the term {term} must be at least twice the mean spacing of its values",
}
_DOUBTS = {
    Status.NOT_CONVERGED: (
        "did not converge; a mean may be heading for 0 or 1, as with counts that are all 0, or 0/1 "
        "data that a term separates"
    ),
    Status.IMPRECISE: (
        "are beyond the precision of {dtype}, and are unreliable or NaN; some terms may nearly "
        "span each other"
    ),
}


def report(verdict: Verdict, specification: Specification) -> None:
    """It is an error if a lone series has no fit, or if no series has and one is invalid."""
    if is_traced(verdict) or not getattr(verdict.code, "is_fully_addressable", True):
        return
    codes, terms = map(np.asarray, verdict)
    invalid = is_fault(codes)
    lacks_rows = codes == Status.TOO_FEW_POINTS

    def first_cause(marked: np.ndarray) -> str:
        index = tuple(np.argwhere(marked)[0])
        return _describe(int(codes[index]), int(terms[index]), specification)

    if codes.ndim == 0 and lacks_rows:
        raise ValueError(first_cause(lacks_rows))
    if invalid.any() and (invalid | lacks_rows).all():
        _name_a_bad_y(codes, specification, first_cause(invalid))
        raise ValueError(first_cause(invalid))

    notes = [
        (marked, f"are NaN; in the first, {first_cause(marked)}")
        for marked in (invalid, lacks_rows)
        if marked.any()
    ]
    dtype = specification.inputs.y.dtype
    notes += [(codes == status, doubt.format(dtype=dtype)) for status, doubt in _DOUBTS.items()]
    parts = [f"{which.sum()} of {codes.size} series {note}" for which, note in notes if which.any()]
    if parts:
        warn("; ".join(parts))


def _name_a_bad_y(codes: np.ndarray, specification: Specification, cause: str) -> None:
    """If y is out of a lone series' range, raise an error with the value and its row."""
    if codes.ndim == 0 and codes == TermFault.RESPONSE:
        allows = specification.formula.family.allows
        refuse(specification.inputs.y, lambda y: ~allows(y) & (y == y), cause)


def _describe(code: int, index: int, specification: Specification) -> str:
    term = specification.terms[index]
    text = _BAD_SMOOTHNESS[term.stated_by or "lam"] if code == Fault.LAM else _CAUSES[code]  # type: ignore[index]
    return text.format(
        term=repr(term.encoding.name),
        y=specification.y_name,
        family=specification.formula.family_name,
        rule=specification.formula.family.rule,
        dtype=specification.inputs.y.dtype,
    )
