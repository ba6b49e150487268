"""Additive models by dense algebra, on SciPy's splines. It shares no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag


class DenseTerm(NamedTuple):
    columns: object  # a function of the values and nu
    penalty: np.ndarray


def dense_smooth(observed, knots, lam, cycle=None):
    """The splines on these knots that sum to zero over the observed values."""
    unit = np.eye(len(knots))
    if cycle is None:
        splines = CubicSpline(knots, unit, bc_type="natural")
    else:
        splines = CubicSpline([*knots, knots[0] + cycle], [*unit, unit[0]], bc_type="periodic")

    def plain(values, nu):
        nearest = np.clip(values, knots[0], knots[-1]) if cycle is None else values
        beyond = (values - nearest)[:, None] * splines(nearest, 1)
        return splines(nearest, nu) + (0 if nu else beyond)

    # Simpson's rule is exact, since f'' is linear in each interval.
    edges = splines.x
    widths = np.diff(edges)[:, None]
    nodes = [(1, edges[:-1]), (4, (edges[:-1] + edges[1:]) / 2), (1, edges[1:])]
    penalty = sum(w / 6 * splines(t, 2).T @ (widths * splines(t, 2)) for w, t in nodes)
    means = plain(observed, 0).mean(axis=0)
    return DenseTerm(
        lambda values, nu=0: (plain(values, nu) - (0 if nu else means))[:, 1:],
        lam * penalty[1:, 1:],
    )


DENSE_LINEAR = DenseTerm(lambda values, nu=0: values[:, None], np.zeros((1, 1)))


class DenseFit:
    """Gaussian or Poisson, on complete rows."""

    def __init__(self, terms, values, y, weights, is_poisson=False):
        self.terms = terms
        self.edges = np.cumsum([1, *(len(term.penalty) for term in terms)])
        rows = self.rows(values)
        penalty = block_diag(0, *(term.penalty for term in terms))
        link = np.log(y + 1) if is_poisson else y
        for _ in range(30):
            working = np.exp(link) if is_poisson else np.ones_like(y)
            response = link + (y - working) / working if is_poisson else y
            information = rows.T @ ((weights * working)[:, None] * rows)
            inverse = np.linalg.inv(information + penalty)
            self.coefficients = inverse @ rows.T @ (weights * working * response)
            link = rows @ self.coefficients
        shares = np.diag(inverse @ information)
        self.link = link
        self.df = shares.sum()
        self.term_df = np.add.reduceat(shares, self.edges[:-1])
        self.dispersion = 1 if is_poisson else weights @ (y - link) ** 2 / (len(y) - self.df)
        self.covariance = self.dispersion * inverse

    def rows(self, values):
        blocks = [term.columns(own) for term, own in zip(self.terms, values, strict=True)]
        return np.column_stack([np.ones(len(values[0])), *blocks])

    def with_errors(self, rows):
        return rows @ self.coefficients, np.sqrt(np.sum(rows @ self.covariance * rows, axis=1))

    def predict(self, values):
        return self.with_errors(self.rows(values))

    def term(self, index, values, nu=0):
        rows = np.zeros((len(values), self.edges[-1]))
        rows[:, self.edges[index] : self.edges[index + 1]] = self.terms[index].columns(values, nu)
        return self.with_errors(rows)
