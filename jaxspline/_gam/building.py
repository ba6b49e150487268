"""Put the results of a fit together as an `AdditiveModel`."""

import numpy as np

from jaxspline._additive.kernels import ByRow
from jaxspline._additive.stages import Outcome
from jaxspline._gam.fitted_term import FittedTerm, curve_of
from jaxspline._gam.reading import Specification
from jaxspline._gam.result import AdditiveModel
from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import namespace
from jaxspline._numerics.logs import exp_of
from jaxspline._status import without_causes


def build_model(
    specification: Specification, by_row: ByRow, outcome: Outcome, given_offset: object
) -> AdditiveModel:
    estimates = outcome.estimates
    codes = outcome.verdict.code
    xp = namespace(codes)
    tuning = list(xp.moveaxis(estimates.tuning, -1, 0))
    curves = [by_row.curve, *(term.curve for term in estimates.terms[1:])]

    terms = []
    for read, found, pieces in zip(specification.terms, estimates.terms, curves, strict=True):
        encoding, variable = arrays.copied_to_batch((read.encoding, read.variable), codes)
        if pieces is None:
            term = FittedTerm(
                encoding, variable, found.df, coefficients=found.coefficients, errors=found.errors
            )
            terms.append(term)
            continue
        log_lam = tuning.pop(0)
        # A stated lam is reported as it was stated, not by way of its logarithm.
        lam = exp_of(log_lam) if read.lam is None else xp.where(pieces.usable, read.lam, np.nan)
        curve = curve_of(pieces, arrays.copied_to_batch(encoding.frame, codes))
        terms.append(FittedTerm(encoding, variable, found.df, curve, log_lam, lam))

    theta = exp_of(tuning.pop()) if tuning else None
    link = by_row.link + specification.level[..., None]
    if specification.offset is not None:
        link = link + specification.offset
    model = AdditiveModel(
        df=estimates.df,
        dispersion=estimates.dispersion,
        deviance=estimates.deviance,
        status=without_causes(codes),
        rounds=outcome.rounds,
        _link=link,
        _residuals=by_row.residuals,
        _working_weights=by_row.working_weights,
        _log_heaviest=estimates.log_heaviest,
        _noise=estimates.noise,
        _residual_df=estimates.residual_df,
        _constant=estimates.intercept + specification.level,
        _theta=theta,
        _terms=tuple(terms),
        family=specification.formula.family_name,
        _names=specification.names,
        _has_offset=given_offset is not None,
        _offset_name=given_offset if isinstance(given_offset, str) else None,
    )
    return arrays.to_device(model)
