"""One penalised weighted least-squares fit of the whole model: a round of Fisher scoring.

Let W be the working weights, z the working response, and S the first smooth's hat matrix. The other
terms are a border Z, with a diagonal penalty P. Eliminating the first smooth leaves a small system
(Green and Silverman, 1994, Nonparametric Regression and Generalized Linear Models):

    E = (I - S) Z,    G = Z'WE + P,    beta = G^-1 E'Wz,    f = S (z - Z beta).

z itself is never formed, since it is huge where a weight is tiny. Its force, W z, is not.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._additive.dense import applied, inverse, product
from jaxspline._additive.rows import SortedRows
from jaxspline._backend.plan import Plan
from jaxspline._series.series import Series
from jaxspline._series.sites import as_scale
from jaxspline._solver.arithmetic import reciprocal
from jaxspline._solver.diagnostics import Diagnostics, diagnose
from jaxspline._solver.steps import RESIDUAL
from jaxspline._solver.system import System


def reweighted(series: Series, factors: Array) -> Series:
    """With these factors on the weights, scaled again so that the heaviest is 1."""
    weights = series.weights * factors
    heaviest = as_scale(weights.max())
    lightest = as_scale(weights.min(where=series.observed, initial=jnp.inf))
    return replace(
        series,
        weights=weights / heaviest,
        total_weight=as_scale(jnp.sum(weights / heaviest)),
        log_heaviest=series.log_heaviest + jnp.log(heaviest),
        log_lightest=series.log_heaviest + jnp.log(lightest),
    )


def solve_each(plan: Plan, system: System, forces: Array, nu: int) -> Array:
    """`Solver.solve` for each row of forces. In plain scans, all of them share one factor."""
    if not len(forces):
        return forces
    solver = plan.solver._replace(sweeps=plan.sweeps.transposable())
    return jax.vmap(lambda force: solver.solve(system, force, nu)[0])(forces)


class Border(NamedTuple):
    """The small system, in the scaled weights."""

    residuals: Array  # (columns, sites): E
    information: Array  # (columns, columns): Z'WE
    penalty: Array  # (columns,): the diagonal of P
    covariance: Array  # (columns, columns): G^-1
    pivots: Array  # (columns,): of G
    residual_gram: Array  # (columns, columns): E'WE

    @classmethod
    def of(cls, rows: SortedRows, series: Series, system: System, log_lams: Array) -> "Border":
        """`series` has the working weights, and `log_lams` starts with the first smooth's."""
        weights = series.weights[None]
        residuals = solve_each(rows.plan, system, weights * rows.border, RESIDUAL)
        weighted = weights * residuals
        information = product(rows.border, weighted.T)
        information = (information + information.T) / 2
        penalty = _penalty(rows, series, log_lams)
        covariance, pivots = inverse(information + jnp.diag(penalty))
        gram = product(residuals, weighted.T)
        return cls(residuals, information, penalty, covariance, pivots, gram)


def log_lam_unit(series: Series, unit: Array) -> Array:
    """Takes a later smooth's log lam from its own unit and the scaled weights to the caller's."""
    return series.log_heaviest + 3 * jnp.log(unit)


def _penalty(rows: SortedRows, series: Series, log_lams: Array) -> Array:
    penalty = jnp.zeros(len(rows.border), log_lams.dtype)
    most = 0.45 * math.log(jnp.finfo(log_lams.dtype).max)  # it stands in for an infinite lam
    for k, (smooth, span) in enumerate(rows.smooths, start=1):
        basis = smooth.basis
        log_lam = jnp.minimum(log_lams[k] - log_lam_unit(series, basis.curves.unit), most)
        # A spare column is 0, and any positive penalty keeps its coefficient at 0 too.
        penalty = penalty.at[span].set(
            jnp.where(basis.is_spare, 1, jnp.exp(log_lam) * basis.roughness)
        )
    return penalty


class WorkingFit(NamedTuple):
    """Sums of squares are in the scaled weights of `series`."""

    series: Series  # with the working weights
    system: System
    border: Border
    coefficients: Array  # (columns,)
    centre: Array  # what was taken off the first smooth
    force: Array  # (sites,): on the first smooth, W (z - Z beta - centre)
    found: Diagnostics  # of the first smooth
    link: Array  # (sites,): the new linear predictor, with the offset

    @classmethod
    def of(
        cls, rows: SortedRows, link: Array, tuning: Array, information: Array | None = None
    ) -> "WorkingFit":
        """One step from this linear predictor: of Fisher scoring, unless `information` is given."""
        scoring = rows.scoring(link, tuning)
        information = scoring.expected if information is None else information
        series = reweighted(rows.series, information)
        system = series.system(tuning[0])
        border = Border.of(rows, series, system, tuning)

        weights = series.weights
        predictor = link - rows.offset
        centre = jax.lax.stop_gradient(jnp.sum(weights * predictor) / series.total_weight)
        rescaling = jnp.exp(rows.series.log_heaviest - series.log_heaviest)
        force = weights * (predictor - centre) + rescaling * rows.series.weights * scoring.score
        coefficients = applied(border.covariance, applied(border.residuals, force))
        of_border = jnp.sum(coefficients[:, None] * rows.border, axis=0)
        force -= weights * of_border
        found = diagnose(rows.plan.sweeps, system, force, curve=True)
        link = rows.offset + centre + of_border + found.derivatives[0]
        return cls(series, system, border, coefficients, centre, force, found, link)

    @property
    def column_dfs(self) -> Array:
        """The diagonal of G^-1 Z'WE. A term's df is the sum over its columns, as in mgcv."""
        return jnp.sum(self.border.covariance * self.border.information, axis=1)

    @property
    def df_of_border(self) -> Array:
        """What the border adds to the trace of the first smooth's hat matrix."""
        return jnp.sum(self.border.covariance * self.border.residual_gram)

    @property
    def df(self) -> Array:
        return self.found.leverage.sum() + self.df_of_border

    @property
    def first_df(self) -> Array:
        """Of the first smooth, with the intercept."""
        return self.df - self.column_dfs.sum()

    @property
    def residual_df(self) -> Array:
        """n - df, summed on its own so that it stays accurate next to interpolation."""
        of_first = jnp.sum(self.found.residual.weight * reciprocal(self.series.weights))
        return of_first - self.df_of_border

    @property
    def pearson(self) -> Array:
        """The weighted sum of squared working residuals. At the fit it is Pearson's statistic."""
        forces = self.found.residual.force
        return jnp.sum(forces * (forces * reciprocal(self.series.weights)))

    @property
    def first_penalty(self) -> Array:
        """lam times the integral of f''^2, from f'' at the two ends of each interval."""
        system = self.system
        gaps = system.gaps
        if system.closing_gap is not None:
            gaps = gaps.at[-1].add(system.closing_gap)
        gaps = gaps * system.per_unit
        _, _, left, change = self.found.derivatives
        right = left + gaps * change
        return jnp.exp(system.log_lam) * jnp.sum(gaps * (left * (left + right) + right * right)) / 3
