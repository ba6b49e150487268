"""The result of a fit."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, get_args

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline import _pipeline
from jaxspline._backend.plan import Work
from jaxspline._cache import cached_jit
from jaxspline._host.deferred import Deferred, on_own_arrays
from jaxspline._host.run import Call
from jaxspline._inputs import arrays, limits, readers
from jaxspline._inputs.alignment import aligned
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline._inputs.frame import Points
from jaxspline._inputs.units import Length, Position
from jaxspline._model import Data, Design, Extrapolation, Model
from jaxspline._piecewise import PiecewisePolynomial
from jaxspline._series import uncertainty
from jaxspline._status import tally
from jaxspline._stored import exports, format1, keys, pickles

Band = Literal["pointwise", "simultaneous", "prediction"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spline(Deferred):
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
        gcv: n sum(w r^2) / (n - gamma df)^2.
        cv: sum(w (r / (1 - a))^2) / n; or with `leave_out`, the same for those predictions.
        reml: (n - m) log sum(w y r), less the log product of the non-zero eigenvalues of I - A.
            NaN with pins.
        noise_variance: sum(w r^2) / (n - df), the estimated variance of a point of weight 1.
            After a robust loss it is Huber's estimate, which no outlier can raise far.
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
    # The limit on threads that the fit was given. It is no field, since splines that differ only
    # in it must have one tree structure.
    _workers: ClassVar[int | None] = None

    @property
    def degree(self) -> int:
        """The degree of each piece, 2m - 1."""
        return self._model.degree

    @property
    @on_own_arrays
    def p(self) -> Array:
        """MATLAB's parameter, 1 / (1 + lam)."""
        return arrays.to_device(1 / (1 + arrays.on_host(self.lam)))

    @property
    @on_own_arrays
    def fitted(self) -> Array:
        """f(x), shaped and ordered like y. Missing y are filled in."""
        return self._like_y(self._fitted)

    @property
    @on_own_arrays
    def residuals(self) -> Array:
        """y - f(x), shaped and ordered like y."""
        return self._like_y(self._residuals)

    @property
    @on_own_arrays
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, shaped and ordered like y; 0 at a missing point."""
        return self._like_y(self._leverage)

    @property
    @on_own_arrays
    def weights(self) -> Array:
        """w, times the factor that the loss gave it, shaped and ordered like y; 0 if missing."""
        x, y, weights = jax.tree.map(
            arrays.on_host, (self._design.x, self._y, self._design.weights)
        )
        xp = namespace(x, y, weights)
        weights = xp.ones_like(y) if weights is None else weights
        return self._like_y(xp.where(xp.isnan(x) | xp.isnan(y), 0, weights))

    @property
    @on_own_arrays
    def knots(self) -> Any:
        """The distinct observed sites, ascending, along the axis of the sites.

        A series with fewer than the others is padded with NaN or NaT; if it is traced, to the
        length of y. A concrete fit on times answers in times.
        """
        knots = self._knots()
        if not arrays.is_traced(knots):
            knots = knots[..., : int((knots == knots).sum(-1).max(initial=0))]
        return self._curve._along_sites(knots)

    @property
    @on_own_arrays
    def domain(self) -> tuple[Any, Any]:
        """The first and the last of the `knots` of each series."""
        knots = self._knots()
        curve = self._curve
        last = knots.max(-1, keepdims=True, where=knots == knots, initial=-np.inf)
        ends = knots[..., :1], namespace(knots).where(last > -np.inf, last, np.nan)
        first, last = map(curve._one_position, ends)
        return first, last

    def _knots(self) -> AnyArray:
        pieces = self._curve._pieces
        knots = arrays.on_host(pieces.knots)
        observed = arrays.on_host(pieces.observed)
        xp = namespace(knots, observed)
        knots = xp.sort(xp.where(observed, knots, np.inf))[..., : self._y.shape[-1]]
        is_new = xp.concatenate([knots[..., :1] < np.inf, knots[..., 1:] > knots[..., :-1]], -1)
        knots = xp.sort(xp.where(is_new, knots, np.inf))
        return xp.where(knots < np.inf, knots, np.nan)

    def __call__(
        self,
        t: ArrayLike,
        nu: int = 0,
        extrapolate: Extrapolation = "natural",
        max_gap: Length | None = None,
    ) -> Array:
        """Derivative `nu` at `t`. The arguments are those of `PiecewisePolynomial.__call__`."""
        return self._curve(t, nu, extrapolate, max_gap)

    @on_own_arrays
    def std(self, t: ArrayLike, nu: int = 0) -> Array:
        """Wahba's Bayesian standard error of f, or of a derivative below m, at any `t`.

        It takes lam as known, and `band` makes a band of it. A call sweeps the data, so ask for all
        points at once.
        """
        points = self._curve._points(t)
        return arrays.to_device(
            points.shaped(self._uncertainty(uncertainty.standard_error, points, nu))
        )

    @on_own_arrays
    def cov(self, t: ArrayLike, nu: int = 0) -> Array:
        """The posterior covariance between the points `t`, whose diagonal is `std` squared.

        Its last two axes are the k points, and it takes O(n + k^2) time. The variance of any
        linear function of the curve, such as a rise `c @ spline(t)`, is `c @ spline.cov(t) @ c`.
        """
        points = self._curve._points(t)
        k = points.local.shape[-1]
        limits.check_values(k * k, f"a covariance of {k:,} points", "use std, or fewer points")
        covariance = self._uncertainty(uncertainty.posterior_covariance, points, nu, per_point=k)
        return arrays.to_device(covariance.matrix)

    @on_own_arrays
    def band(
        self,
        t: ArrayLike,
        level: ArrayLike = 0.95,
        *,
        kind: Band = "pointwise",
        nu: int = 0,
        weights: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """The lower and the upper edge of a band around derivative `nu`, each shaped like f(t).

        Each kind allows for the noise variance being an estimate, and takes lam as known. A band
        for f is cut off at the fit's `bounds`; one for predictions only at those that no y crosses.

        Args:
            t: As for a call.
            level: The coverage: one probability, or one for each series.
            kind: `"pointwise"` holds the true curve at that share of the points, on average.
                `"simultaneous"` holds it at all of `t` together, with that probability.
                `"prediction"` holds a new observation.
            nu: Below m.
            weights: For `"prediction"`, the weights of the new observations, on the scale of the
                fit's own: one, one for each point, or an array shaped like f(t). The default is 1.
        """
        readers.one_of(kind, "kind", get_args(Band))
        if kind == "prediction" and nu:
            raise ValueError(f"kind='prediction' is for an observation of f, so nu is 0, not {nu}")
        if kind != "prediction" and weights is not None:
            raise ValueError(f"weights belong to kind='prediction', not kind={kind!r}")
        level = self._curve._for_each(arrays.as_floats(level, "level"), "level")
        arrays.refuse(level, lambda v: ~((v > 0) & (v < 1)), "level must lie strictly in (0, 1)")
        points = self._curve._points(t)
        new_weights = self._new_weights(weights, t, points) if kind == "prediction" else None
        half = self._uncertainty(
            uncertainty.half_width, points, nu, kind, asked=level, at_weights=new_weights
        )
        centre = self._curve._at(points, nu)
        edges = [centre - half, centre + half]
        if self._design.bounds is not None and not nu:
            centre = self._within_bounds(centre, kind)  # beyond the data it may have left them
            edges = [self._within_bounds(edge, kind) for edge in (centre - half, centre + half)]
        return arrays.to_device((points.shaped(edges[0]), points.shaped(edges[1])))

    def _new_weights(self, given: ArrayLike | None, t: ArrayLike, points: Points) -> AnyArray:
        """The weights of new observations at `t`, laid out as its points are."""
        in_order = aligned(1.0 if given is None else given, t, "weights", points.axis)
        weights = arrays.cast(readers.read_weights(in_order, "weights"), self._dtype, "weights")
        return points.for_each(weights, "weights", self.df.shape)

    def _within_bounds(self, edge: AnyArray, kind: Band) -> AnyArray:
        """A bound that some observation crosses is one on the curve alone, not on predictions."""
        held = self._design.bounds, self._level, self._y
        (lower, upper), level, y = jax.tree.map(arrays.on_host, held)
        xp = namespace(edge, y)
        for sign, bound in ((-1, lower), (1, upper)):
            if bound is None:
                continue
            limit = (level + bound)[..., None]
            is_beyond = sign * edge > sign * limit
            if kind == "prediction":
                is_beyond &= ~xp.any(sign * y > sign * bound[..., None], axis=-1, keepdims=True)
            edge = xp.where(is_beyond, limit, edge)
        return edge

    @on_own_arrays
    def sample(
        self, key: Array, t: ArrayLike, shape: int | Sequence[int] = (), nu: int = 0
    ) -> Array:
        """Draws of derivative `nu` from the posterior, of shape `shape + spline(t).shape`.

        Their mean is the curve, and their covariance is `cov`. Each takes O(n + k) time for k
        points. One key gives the same noise whatever the data, so draws are differentiable. They
        need not obey a `shape` or `bounds` that the fit does.

        >>> import jax
        >>> from jaxspline import fit
        >>> spline = fit([0.0, 1.0, 2.0, 3.0], [1.0, 3.2, 4.9, 7.0], lam=1.0)
        >>> spline.sample(jax.random.key(0), [0.5, 1.5], shape=(100,)).shape
        (100, 2)
        """
        shape = tuple(
            readers.whole_number(k, "shape") for k in (shape if np.iterable(shape) else [shape])
        )
        points = self._curve._points(t)
        draws = math.prod(shape)
        limits.check_draws(draws, points.local.shape[-1])
        seeds = _seeds(self.df.shape, key)
        values = self._uncertainty(
            uncertainty.draws, points, nu, draws, asked=seeds, per_point=draws
        )
        values = arrays.move_axis(values, -2, 0) + self._curve._at(points, nu)[None]
        values = points.shaped(values)
        return arrays.to_device(values.reshape(shape + values.shape[1:]))

    def roots(
        self,
        value: ArrayLike = 0.0,
        *,
        nu: int = 0,
        size: int | None = None,
        max_gap: Length | None = None,
        direction: int = 0,
    ) -> Any:
        """The x at which derivative `nu` equals `value`; see `PiecewisePolynomial.roots`."""
        return self._curve.roots(value, nu=nu, size=size, max_gap=max_gap, direction=direction)

    def argmax(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Any:
        """The x at which derivative `nu` is largest; see `PiecewisePolynomial.argmax`."""
        return self._curve.argmax(a, b, nu=nu, max_gap=max_gap)

    def argmin(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Any:
        """The x at which derivative `nu` is least."""
        return self._curve.argmin(a, b, nu=nu, max_gap=max_gap)

    def max(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Array:
        """The largest value of derivative `nu`, for each series: its value at `argmax`."""
        return self._curve.max(a, b, nu=nu, max_gap=max_gap)

    def min(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Array:
        """The least value of derivative `nu`, for each series: its value at `argmin`."""
        return self._curve.min(a, b, nu=nu, max_gap=max_gap)

    def derivative(self, nu: int = 1) -> PiecewisePolynomial:
        """Derivative `nu`, as a curve."""
        return self._curve.derivative(nu)

    def antiderivative(self, nu: int = 1) -> PiecewisePolynomial:
        """The integral from the first observed site, taken `nu` times."""
        return self._curve.antiderivative(nu)

    def integrate(
        self,
        a: Position | None = None,
        b: Position | None = None,
        extrapolate: Extrapolation = "natural",
    ) -> Array:
        """The integral from `a` to `b`, which default to the ends of each series' own `domain`."""
        return self._curve.integrate(a, b, extrapolate)

    def to_scipy(self, extrapolate: Extrapolation = "natural") -> Any:
        """The curves as a `scipy.interpolate.PPoly`; see `PiecewisePolynomial.to_scipy`."""
        return self._curve.to_scipy(extrapolate)

    @on_own_arrays
    def __getitem__(self, index: Any) -> "Spline":
        batch = self.df.shape
        if not batch and index not in ((), ..., None):
            raise IndexError("this Spline is a single series, so it has no batch to index")
        return arrays.series_at(self, batch, index)._with_workers(self._workers)

    def __iter__(self) -> Iterator["Spline"]:
        if not self.df.shape:
            raise TypeError("this Spline is a single series, so it cannot be iterated")
        return (self[row] for row in range(len(self.df)))

    @property
    def _dtype(self) -> np.dtype:
        return self.df.dtype

    def _with_workers(self, workers: int | None) -> "Spline":
        """For a spline that has just been made, and that nobody else holds yet."""
        vars(self)["_workers"] = workers
        return self

    def _like_y(self, array: AnyArray) -> Array:
        axis = self._curve._frame.site_axis(array.ndim)
        return arrays.to_device(
            array if axis == -1 else arrays.move_axis(arrays.on_host(array), -1, axis)
        )

    def _uncertainty(
        self,
        kernel: Callable[..., Any],
        points: Points,
        nu: int,
        *static: Hashable,
        asked: AnyArray | None = None,
        at_weights: AnyArray | None = None,
        per_point: int = 1,
    ) -> Any:
        nu = readers.whole_number(nu, "nu")
        order = self._model.order
        if nu >= order:
            raise ValueError(
                f"at degree {self.degree} only derivatives below {order} have a "
                f"finite standard error, not nu={nu}; fit a higher degree"
            )
        design = self._design._replace(log_lam=self.log_lam, bounds=None)
        given = Data(design, self._y, None, at=points.local, asked=asked, at_weights=at_weights)
        data = jax.tree.map(arrays.on_host, given)
        data = data._replace(design=data.design._replace(x=arrays.shared_once(data.design.x)))
        static = nu, *static
        call = Call.of(
            _pipeline.uncertainty,
            Work.DIAGNOSE,
            self._model,
            kernel,
            static,
            data=data,
            per_point=per_point,
        )
        return call.run(self._workers)

    def __getstate__(self) -> dict[str, Any]:
        state = keys.SPLINE.stored(self)
        if (workers := vars(self).get("_on_host", self)._workers) is not None:
            state["workers"] = workers
        state["curve"] = self._curve.__getstate__()
        state["design"] = keys.DESIGN.stored(self._design)
        state["model"] = keys.MODEL.stored(self._model)
        return pickles.packed(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.on_device(pickles.unpacked(state, format1.spline))
        curve = object.__new__(PiecewisePolynomial)
        curve.__setstate__(state["curve"])
        state["curve"] = curve
        state["design"] = Design(**keys.DESIGN.fields(state["design"]))
        state["model"] = Model(**keys.MODEL.fields(state["model"]))
        vars(self).update(keys.SPLINE.fields(state), _workers=state.get("workers"))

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
            parts.append(f"status={tally(self.status)}")
        return f"Spline({', '.join(parts)})"


@cached_jit(static=1)
def _seeds(batch: tuple[int, ...], key: Array) -> Array:
    """Two random words for each series, from which its draws are made."""
    return jax.random.bits(key, (*batch, 2), "uint32")


def _summary(array: Array) -> str:
    values = np.asarray(array)
    values = values[~np.isnan(values)]
    ends = (values.min(), values.max()) if values.size else (np.nan,)
    return "..".join(dict.fromkeys(f"{end:.4g}" for end in ends))


exports.register(Spline, "Spline", write=exports.write_model, read=exports.read_model)
