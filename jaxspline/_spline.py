"""The result of a fit."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline._batching.primitive import per_series
from jaxspline._inputs import arrays, coordinates, options
from jaxspline._inputs.data import Data
from jaxspline._inputs.points import Frame
from jaxspline._piecewise import Extrapolation, PiecewisePolynomial
from jaxspline._pipeline import Outcome
from jaxspline._series.grid import Design
from jaxspline._series.polynomials import Pieces
from jaxspline._series.uncertainty import standard_error
from jaxspline._settings import Solver
from jaxspline._status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spline:
    """A batch of smoothing splines, as `fit` returns it. A frozen pytree.

    Each attribute has one value for each series. Below, n counts the observed points, r are the
    residuals and a the leverages.

    >>> from jaxspline import fit
    >>> spline = fit([0.0, 1.0, 2.0, 3.0], [1.0, 3.0, 5.0, 7.0], lam=1.0)
    >>> round(float(spline(10.0, nu=1)), 4), round(float(spline.integrate(0.0, 3.0)), 4)
    (2.0, 12.0)

    Attributes:
        lam: The weight of the penalty, in the units of x.
        log_lam: Its logarithm, which stays finite where `lam` overflows float32.
        df: The degrees of freedom, sum(a).
        gcv: n sum(w r^2) / (n - df)^2.
        cv: sum(w (r / (1 - a))^2) / n.
        reml: (n - m) log sum(w y r), less the log product of the non-zero eigenvalues of I - A.
        noise_variance: sum(w r^2) / (n - df), the estimated variance of a point of weight 1.
        status: A `Status`, as an integer.
        evaluations: How often the search evaluated its criterion; 0 if lam was stated.
    """

    log_lam: Array
    df: Array
    gcv: Array
    cv: Array
    reml: Array
    noise_variance: Array
    lam: Array
    status: Array
    evaluations: Array
    _fitted: Array
    _residuals: Array
    _leverage: Array
    _curve: PiecewisePolynomial
    _design: Design
    _y: Array
    _solver: Solver = field(metadata={"static": True})

    @property
    def degree(self) -> int:
        """The degree of each piece, 2m - 1."""
        return self._solver.degree

    @property
    def p(self) -> Array:
        """MATLAB's parameter, 1 / (1 + lam)."""
        return 1 / (1 + self.lam)

    @property
    def fitted(self) -> Array:
        """f(x), shaped and ordered like y. Missing y are filled in."""
        return self._like_y(self._fitted)

    @property
    def residuals(self) -> Array:
        """y - f(x), shaped and ordered like y."""
        return self._like_y(self._residuals)

    @property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, shaped and ordered like y; 0 at a missing point."""
        return self._like_y(self._leverage)

    def __call__(self, t: ArrayLike, nu: int = 0, extrapolate: Extrapolation = "natural") -> Array:
        """Derivative `nu` at `t`. The arguments are those of `PiecewisePolynomial.__call__`."""
        return self._curve(t, nu, extrapolate)

    def std(self, t: ArrayLike, nu: int = 0) -> Array:
        """Wahba's Bayesian standard error of f, or of a derivative below m, at any `t`.

        `spline(t) +- 1.96 * spline.std(t)` covers about 95% of the true curve, on average over
        the sites. It takes lam as known. A call sweeps the data, so ask for all points at once.
        """
        nu, points = options.whole_number(nu, "nu"), self._curve._points(t)
        if nu >= self._solver.order:
            raise ValueError(
                f"at degree {self.degree} only derivatives below {self._solver.order} have a "
                f"finite standard error, not nu={nu}; fit a higher degree"
            )
        return points.shaped(_standard_error(self, points.parts, nu))

    def derivative(self, nu: int = 1) -> PiecewisePolynomial:
        """Derivative `nu`, as a curve."""
        return self._curve.derivative(nu)

    def antiderivative(self, nu: int = 1) -> PiecewisePolynomial:
        """The integral from the first observed site, taken `nu` times."""
        return self._curve.antiderivative(nu)

    def integrate(
        self, a: ArrayLike, b: ArrayLike, extrapolate: Extrapolation = "natural"
    ) -> Array:
        """The integral from `a` to `b`."""
        return self._curve.integrate(a, b, extrapolate)

    def to_scipy(self, extrapolate: Extrapolation = "natural") -> Any:
        """The curves as a `scipy.interpolate.PPoly`; see `PiecewisePolynomial.to_scipy`."""
        return self._curve.to_scipy(extrapolate)

    def _like_y(self, array: Array) -> Array:
        return arrays.move_axis(array, -1, self._curve._frame.site_axis(array.ndim))

    def __repr__(self) -> str:
        shape = getattr(self._y, "shape", ())
        parts = [f"degree={self.degree}"]
        if shape:
            parts.append(f"n={shape[-1]}")
        if getattr(self.df, "shape", ()):
            parts.append(f"batch={self.df.shape}")
        if arrays.is_traced(self):
            parts.append("traced")
        elif shape and all(
            getattr(a, "is_fully_addressable", False) for a in (self.status, self.df)
        ):
            parts += [f"{name}={_summary(getattr(self, name))}" for name in ("lam", "df", "gcv")]
            parts.append(f"status={_tally(self.status)}")
        return f"Spline({', '.join(parts)})"


def _summary(array: Array) -> str:
    values = np.asarray(array)
    values = values[~np.isnan(values)]
    ends = (values.min(), values.max()) if values.size else (np.nan,)
    return "..".join(dict.fromkeys(f"{end:.4g}" for end in ends))


def _tally(status: Array) -> str:
    names = {status.value: status.name for status in Status}
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if len(codes) == 1:
        return names.get(codes[0], "?")
    return " + ".join(
        f"{count} {names.get(code, '?')}" for code, count in zip(codes, counts, strict=True)
    )


def build_spline(solver: Solver, data: Data, outcome: Outcome, status: Array) -> Spline:
    fit = outcome.fit
    pieces = Pieces(outcome.knots, fit.derivatives, fit.unit, fit.first, fit.last, fit.usable)
    curve = PiecewisePolynomial(pieces, Frame(data.origin, data.axis, data.time_kind), solver.order)
    design = data.design._replace(log_lam=outcome.log_lam)
    spline = Spline(
        **fit.statistics._asdict(),
        lam=outcome.lam,
        status=status,
        evaluations=outcome.evaluations,
        _fitted=fit.fitted,
        _residuals=fit.residuals,
        _leverage=fit.leverage,
        _curve=curve,
        _design=design,
        _y=data.y,
        _solver=solver,
    )
    return arrays.to_device(spline)


@partial(jax.jit, static_argnums=2)
def _standard_error(spline: Spline, t: coordinates.Parts, nu: int) -> Array:
    curve, kernel = spline._curve, partial(standard_error, spline._solver, nu)
    local = coordinates.difference(t, [part[..., None] for part in curve._frame.origin])
    return per_series(kernel, spline._design, spline._y, local, curve._pieces.usable)
