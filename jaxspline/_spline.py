"""The result of a fit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline import _plan, _stored
from jaxspline._batching import host
from jaxspline._batching.primitive import per_series
from jaxspline._inputs import arrays, options
from jaxspline._inputs.arrays import AnyArray, in_own_precision, namespace
from jaxspline._inputs.frame import Points
from jaxspline._inputs.problem import Problem
from jaxspline._model import Design, Model
from jaxspline._piecewise import Extrapolation, PiecewisePolynomial
from jaxspline._pipeline import Outcome
from jaxspline._plan import Task, Work
from jaxspline._series.sites import place
from jaxspline._series.uncertainty import posterior_covariance, standard_error
from jaxspline._status import Status

_PUBLIC = ("log_lam", "df", "gcv", "cv", "reml", "noise_variance", "lam", "status", "evaluations")
_PRIVATE = ("fitted", "residuals", "leverage", "y", "level")
_SITES = ("x", "weights", "roughness", "cycle", "pin_x", "pin_values")
_STATIC = ("order", "method", "pin_orders", "cyclic", "leave_out")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spline:
    """A batch of smoothing splines, as `fit` returns it. A frozen pytree.

    Each attribute has one value for each series, and every leaf has the batch axes first.
    `spline[index]` picks series as NumPy would from an array of the batch's shape.

    Below, n counts the observed points, r are the residuals and a the leverages.

    >>> from jaxspline import fit
    >>> spline = fit([0.0, 1.0, 2.0, 3.0], [1.0, 3.0, 5.0, 7.0], lam=1.0)
    >>> round(float(spline(10.0, nu=1)), 4), round(float(spline.integrate(0.0, 3.0)), 4)
    (2.0, 12.0)

    Attributes:
        lam: The weight of the penalty, in the units of x.
        log_lam: Its logarithm, which stays finite where `lam` overflows float32.
        df: The degrees of freedom, sum(a).
        gcv: n sum(w r^2) / (n - df)^2.
        cv: sum(w (r / (1 - a))^2) / n; or with `leave_out`, the same for those predictions.
        reml: (n - m) log sum(w y r), less the log product of the non-zero eigenvalues of I - A.
            NaN with pins.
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
    _level: Array
    _model: Model = field(metadata={"static": True})

    @property
    def degree(self) -> int:
        """The degree of each piece, 2m - 1."""
        return self._model.degree

    @property
    @in_own_precision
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

    @property
    @in_own_precision
    def weights(self) -> Array:
        """w, times the factor that the loss gave it, shaped and ordered like y; 0 if missing."""
        x, y, weights = jax.tree.map(
            arrays.on_host, (self._design.x, self._y, self._design.weights)
        )
        xp = namespace(x, y, weights)
        weights = xp.ones_like(y) if weights is None else weights
        return self._like_y(xp.where(xp.isnan(x) | xp.isnan(y), 0, weights))

    def __call__(
        self, t: ArrayLike, nu: int = 0, extrapolate: Extrapolation = "natural", max_gap: Any = None
    ) -> Array:
        """Derivative `nu` at `t`. The arguments are those of `PiecewisePolynomial.__call__`."""
        return self._curve(t, nu, extrapolate, max_gap)

    @in_own_precision
    def std(self, t: ArrayLike, nu: int = 0) -> Array:
        """Wahba's Bayesian standard error of f, or of a derivative below m, at any `t`.

        `spline(t) +- 1.96 * spline.std(t)` covers about 95% of the true curve, on average over
        the sites. It takes lam as known. A call sweeps the data, so ask for all points at once.
        """
        points, extra = self._curve._points(t)
        errors = host.trim(self._uncertainty(standard_error, points, nu), self.df.ndim, extra)
        return arrays.to_device(points.shaped(errors))

    @in_own_precision
    def cov(self, t: ArrayLike, nu: int = 0) -> Array:
        """The posterior covariance between the points `t`, whose diagonal is `std` squared.

        Its last two axes are the k points, and it takes O(n + k^2) time. The variance of any
        linear function of the curve, such as a rise `c @ spline(t)`, is `c @ spline.cov(t) @ c`.
        """
        points = self._curve._frame.points(t, "t", self.df.shape)
        return arrays.to_device(self._uncertainty(posterior_covariance, points, nu))

    def roots(self, value: ArrayLike = 0.0, *, nu: int = 0, size: int | None = None) -> Any:
        """The x at which derivative `nu` equals `value`; see `PiecewisePolynomial.roots`."""
        return self._curve.roots(value, nu=nu, size=size)

    def argmax(self, a: Any = None, b: Any = None, *, nu: int = 0) -> Any:
        """The x at which derivative `nu` is largest; see `PiecewisePolynomial.argmax`."""
        return self._curve.argmax(a, b, nu=nu)

    def argmin(self, a: Any = None, b: Any = None, *, nu: int = 0) -> Any:
        """The x at which derivative `nu` is least."""
        return self._curve.argmin(a, b, nu=nu)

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

    @in_own_precision
    def __getitem__(self, index: Any) -> "Spline":
        batch, xp = self.df.shape, jax.numpy if arrays.is_traced(index) else np
        if not batch and index not in ((), ..., None):
            raise IndexError("this Spline is a single series, so it has no batch to index")
        rows = xp.arange(math.prod(batch)).reshape(batch)[index]

        def pick(leaf: AnyArray) -> AnyArray:
            leaf = leaf if xp is not np else arrays.on_host(leaf)
            return leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])[rows]

        return arrays.to_device(jax.tree.map(pick, self))

    def __iter__(self) -> Iterator["Spline"]:
        if not self.df.shape:
            raise TypeError("this Spline is a single series, so it cannot be iterated")
        return (self[row] for row in range(len(self.df)))

    @property
    def _dtype(self) -> np.dtype:
        return self.df.dtype

    @in_own_precision
    def _like_y(self, array: AnyArray) -> Array:
        axis = self._curve._frame.site_axis(array.ndim)
        return arrays.to_device(
            array if axis == -1 else arrays.move_axis(arrays.on_host(array), -1, axis)
        )

    def _uncertainty(self, kernel: Callable[..., Array], points: Points, nu: Any) -> AnyArray:
        nu, order = options.whole_number(nu, "nu"), self._model.order
        if nu >= order:
            raise ValueError(
                f"at degree {self.degree} only derivatives below {order} have a "
                f"finite standard error, not nu={nu}; fit a higher degree"
            )
        given = self._design._replace(log_lam=self.log_lam), self._y, self._curve._pieces.usable
        design, y, usable = jax.tree.map(arrays.on_host, given)
        if not host.is_on_host(design, y, points.local):
            return _each(kernel, self._model, nu, *given, points.local)
        extra = _plan.padded_length(Work.DIAGNOSE, usable.size, y.shape[-1]) - y.shape[-1]
        design = host.pad_design(design._replace(x=arrays.shared_once(design.x)), extra)
        return host.call(
            _each, kernel, self._model, nu, design, host.pad(y, extra), usable, points.local
        )

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in _PUBLIC}
        state |= {name: getattr(self, f"_{name}") for name in _PRIVATE}
        state["design"] = {name: getattr(self._design, name) for name in _SITES}
        state["model"] = {name: getattr(self._model, name) for name in _STATIC}
        return _stored.packed(state | {"curve": self._curve.__getstate__()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _stored.on_device(_stored.unpacked(state, _stored.format1.spline))
        curve = object.__new__(PiecewisePolynomial)
        curve.__setstate__(state["curve"])
        vars(self).update({name: state[name] for name in _PUBLIC})
        vars(self).update({f"_{name}": state[name] for name in _PRIVATE})
        vars(self).update(
            _curve=curve, _design=Design(**state["design"]), _model=Model(**state["model"])
        )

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


def build_spline(problem: Problem, outcome: Outcome, status: AnyArray) -> Spline:
    fit, data, batch = outcome.fit, problem.data, status.shape

    def for_each(array: AnyArray) -> AnyArray:
        """Also a copy of what the caller might change."""
        shape = batch + array.shape[len(batch) :]
        if host.is_on_host(array, status):
            return np.broadcast_to(array, shape).copy()
        return jax.numpy.broadcast_to(array.copy() if host.is_on_host(array) else array, shape)

    design = Design(**{name: getattr(data.design, name) for name in _SITES})
    if outcome.weights is not None:
        design = design._replace(weights=outcome.weights)
    frame, design, y, level = jax.tree.map(for_each, (problem.frame, design, data.y, data.level))
    lam = fit.lam
    if problem.lam is not None:  # as it was stated, not by way of its logarithm
        lam = namespace(lam, problem.lam).where(fit.pieces.usable, problem.lam, np.nan)
    spline = Spline(
        **fit.statistics._asdict(),
        log_lam=fit.log_lam,
        lam=lam,
        status=status,
        evaluations=outcome.evaluations,
        _fitted=fit.fitted,
        _residuals=fit.residuals,
        _leverage=fit.leverage,
        _curve=PiecewisePolynomial(fit.pieces, frame, problem.model.order),
        _design=design,
        _y=y,
        _level=level,
        _model=problem.model._replace(selection=None),
    )
    return arrays.to_device(spline)


_stored.exportable(Spline, lambda model: (Model(*model)._replace(pin_orders=tuple(model[3])),))
_stored.exportable(Design)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _each(
    kernel: Callable[..., Array],
    model: Model,
    nu: int,
    design: Design,
    y: Array,
    usable: Array,
    t: Array,
) -> Array:
    task = Task(Work.DIAGNOSE, model)
    return per_series(partial(kernel, nu, t.shape[-1]), task, place(design, t), y, usable)
