"""Piecewise polynomials: a spline's curve, its derivatives and its antiderivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline import _stored
from jaxspline._batching import host
from jaxspline._batching.primitive import per_series
from jaxspline._curves import extremes
from jaxspline._curves import pieces as kernels
from jaxspline._curves.export import to_ppoly
from jaxspline._curves.pieces import Pieces
from jaxspline._inputs import arrays, options
from jaxspline._inputs.arrays import AnyArray, in_own_precision
from jaxspline._inputs.frame import Frame, Points
from jaxspline._inputs.shapes import for_each_series
from jaxspline._inputs.units import Units
from jaxspline._plan import Plan, Task, Work

Extrapolation = Literal["natural", "polynomial", "nan"]
_FIRST_ROOTS = 16  # how many are looked for before their number is known


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PiecewisePolynomial:
    """A batch of curves, as `Spline.derivative` and `Spline.antiderivative` return. A pytree."""

    _pieces: Pieces
    _frame: Frame
    _tail: int = field(metadata={"static": True})  # how many terms go on beyond the data

    @property
    def degree(self) -> int:
        """The degree of each piece."""
        return len(self._pieces.derivatives) - 1

    @in_own_precision
    def __call__(
        self, t: ArrayLike, nu: int = 0, extrapolate: Extrapolation = "natural", max_gap: Any = None
    ) -> Array:
        """Derivative `nu` at `t`. At a knot, a derivative that jumps has its value from the right.

        Args:
            t: A scalar drops the axis of the sites, and shape `(k,)` replaces it by k. An array of
                y's rank gives each series its own points. A single series takes any shape.
            nu: The order of the derivative.
            extrapolate: Beyond the observed sites, `"natural"` gives the true spline, a polynomial
                of degree m - 1. `"polynomial"` continues the end pieces, and `"nan"` gives NaN.
                A curve on a cycle has no ends.
            max_gap: A length or a duration. The result is NaN strictly inside any longer interval
                between observed sites.
        """
        nu, mode = options.whole_number(nu, "nu"), options.read_extrapolation(extrapolate)
        points, extra = self._points(t)
        if max_gap is not None:
            if self._pieces.observed is None:
                raise ValueError(
                    "max_gap needs the observed sites, which this curve was stored without"
                )
            max_gap = self._for_each(self._frame.units.length(max_gap, "max_gap"), "max_gap")
        values = self._run(kernels.evaluate, (nu, self._tail, mode), points.local, max_gap)
        return arrays.to_device(points.shaped(host.trim(values, len(self._batch), extra)))

    @in_own_precision
    def derivative(self, nu: int = 1) -> "PiecewisePolynomial":
        """Derivative `nu`, as a curve."""
        nu = options.whole_number(nu, "nu")
        return self._transformed(kernels.derivative, (nu,), self._tail - nu) if nu else self

    @in_own_precision
    def antiderivative(self, nu: int = 1) -> "PiecewisePolynomial":
        """The integral from the first observed site, taken `nu` times."""
        curve = self
        for _ in range(options.whole_number(nu, "nu")):
            curve = curve._transformed(kernels.antiderivative, (), max(curve._tail, 0) + 1)
        return curve

    @in_own_precision
    def integrate(
        self, a: ArrayLike, b: ArrayLike, extrapolate: Extrapolation = "natural"
    ) -> Array:
        """The integral from `a` to `b`. Each is a scalar, or they have one shape, as `t` has."""
        limits = [self._frame.units.points(limit, "a limit") for limit in (a, b)]
        shape = np.broadcast_shapes(*(limit.shape for limit in limits))
        primitive = self.antiderivative()
        bare = replace(primitive, _frame=replace(self._frame, units=Units(self._frame.units.kind)))
        lower, upper = (
            arrays.on_host(bare(arrays.namespace(limit).broadcast_to(limit, shape), 0, extrapolate))
            for limit in limits
        )
        return arrays.to_device(upper - lower)

    @in_own_precision
    def roots(self, value: ArrayLike = 0.0, *, nu: int = 0, size: int | None = None) -> Any:
        """The x at which derivative `nu` equals `value`, ascending, along the axis of the sites.

        They lie within the observed range, or within one cycle from the first site. A touch, and a
        jump across the value, count. A flat stretch at the value counts once, at its start. A
        concrete fit on times answers in times.

        Args:
            value: One, or one for each series.
            nu: The order of the derivative.
            size: The length of the result. Fewer roots are padded with NaN, and of more only the
                first are given. By default, the most that any series has; a traced call must
                state it.
        """
        nu, value = (
            options.whole_number(nu, "nu"),
            self._for_each(arrays.as_floats(value, "value"), "value"),
        )

        def first(size: int) -> tuple[AnyArray, AnyArray]:
            return self._run(extremes.roots, (nu, self._tail, size), value, work=Work.DIAGNOSE)

        if size is not None:
            places = first(options.whole_number(size, "size"))[0]
        else:
            places, count = first(_FIRST_ROOTS)
            if arrays.is_traced(places):
                raise TypeError("under jit, vmap or grad, roots needs size: how many to return")
            most = int(count.max(initial=0))
            places = (places if most <= _FIRST_ROOTS else first(1 << most.bit_length())[0])[
                ..., :most
            ]
        places = self._frame.as_given(places)
        return self._answer(arrays.move_axis(places, -1, self._frame.site_axis(places.ndim)))

    def argmax(self, a: Any = None, b: Any = None, *, nu: int = 0) -> Any:
        """The x at which derivative `nu` is largest, for each series.

        It lies between `a` and `b`, each one place or one for each series. They default to the
        ends of the observed range, or of one cycle. A concrete fit on times answers in times.
        """
        return self._peak(1, a, b, nu)

    def argmin(self, a: Any = None, b: Any = None, *, nu: int = 0) -> Any:
        """The x at which derivative `nu` is least; see `argmax`."""
        return self._peak(-1, a, b, nu)

    @in_own_precision
    def to_scipy(self, extrapolate: Extrapolation = "natural") -> Any:
        """The same curves as a `scipy.interpolate.PPoly`. They must share x, and be concrete.

        Natural ends are two more pieces, of length 0. Dates become seconds since 1970.
        """
        mode, rank = options.read_extrapolation(extrapolate), len(self._batch)

        def derivatives(t: np.ndarray) -> Any:
            extra = host.padding(t, self._pieces.unit.size)
            rows = self._run(kernels.scaled_derivatives, (self._tail, mode), host.pad(t, extra))
            return host.trim(rows, rank, extra)

        pieces = jax.tree.map(np.asarray, self._pieces)
        origins = np.ravel(np.array(self._frame.origin, float).sum(axis=0))
        axis = self._frame.site_axis(rank + 1) % (rank + 1)
        return to_ppoly(pieces, origins, axis, self._tail, mode, derivatives)

    @in_own_precision
    def _peak(self, sign: int, a: Any, b: Any, nu: Any) -> Any:
        def limit(given: Any, name: str) -> AnyArray:
            place = for_each_series(self._frame.units.points(given, name), name, self._batch)
            return self._frame.localised(place[..., None])[..., 0]

        nu = options.whole_number(nu, "nu")
        a, b = (None if v is None else limit(v, k) for k, v in (("a", a), ("b", b)))
        if a is not None and b is not None:
            arrays.refuse(b - a, lambda width: width < 0, "b - a must not be negative")
        if self._pieces.trend and (a is not None or b is not None):
            raise ValueError("the integral of a cycle does not repeat, so it takes neither a nor b")
        place = self._run(extremes.peak, (nu, self._tail, sign), a, b, work=Work.DIAGNOSE)
        return self._answer(self._frame.as_given(place[..., None])[..., 0])

    def _answer(self, places: AnyArray) -> Any:
        if arrays.is_temporal(places):
            return self._frame.units.in_calendar(places)[()]
        return arrays.to_device(places)

    def _derivatives(self, t: ArrayLike) -> list[AnyArray]:
        """All of them at `t`, from one kernel. They stay on the host if they can."""
        points, extra = self._points(t)
        rows = self._run(kernels.derivatives, (self._tail,), points.local)
        return [points.shaped(row) for row in host.trim(rows, len(self._batch), extra)]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._pieces.unit.shape

    @property
    def _dtype(self) -> np.dtype:
        return self._pieces.unit.dtype

    def _for_each(self, value: AnyArray, name: str) -> AnyArray:
        return for_each_series(value, name, self._batch).astype(self._dtype)

    def _points(self, t: ArrayLike) -> tuple[Points, int]:
        """On the host they are padded, by the number that comes with them."""
        points = self._frame.points(t, "t", self._batch)
        is_plain = host.is_on_host(points.local, self._padded[0])
        extra = host.padding(points.local, self._pieces.unit.size) if is_plain else 0
        return points._replace(local=host.pad(points.local, extra)), extra

    @cached_property
    def _padded(self) -> tuple[Pieces, int]:
        """The pieces as a plain call takes them: padded, and with shared knots only once."""
        pieces = jax.tree.map(arrays.on_host, self._pieces)
        if not host.is_on_host(pieces):
            return self._pieces, 0
        extra, knots = host.padding(pieces.knots), arrays.shared_once(pieces.knots)
        return pieces._replace(
            knots=host.pad(knots, extra, knots[..., -1:]),
            derivatives=tuple(host.pad(derivative, extra, 0) for derivative in pieces.derivatives),
            observed=host.pad(pieces.observed, extra, False),
        ), extra

    def _run(
        self, kernel: Callable[..., Any], static: tuple, *extras: Any, work: Work = Work.READ
    ) -> Any:
        """`kernel(*static, plan, pieces, *extras)` for each series."""
        arguments = kernel, static, work, self._padded[0], extras
        return host.call(_each, *arguments) if host.is_on_host(arguments[3:]) else _each(*arguments)

    def _transformed(self, kernel: Callable[..., Any], static: tuple, tail: int) -> Any:
        pieces = host.trim(self._run(kernel, static), len(self._batch), self._padded[1])
        return replace(self, _pieces=arrays.to_device(pieces), _tail=tail)

    def __repr__(self) -> str:
        batch = getattr(self._pieces.unit, "shape", None)
        return f"PiecewisePolynomial(degree={self.degree}, batch={batch})"

    def __getstate__(self) -> dict[str, Any]:
        frame = self._frame
        state = {"pieces": self._pieces._asdict(), "origin": frame.origin, "axis": frame.axis}
        return _stored.packed(state | {"units": frame.units._asdict(), "tail": self._tail})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _stored.on_device(_stored.unpacked(state, _stored.format1.curve))
        frame = Frame(state["origin"], state["axis"], Units(**state["units"]))
        vars(self).update(_pieces=Pieces(**state["pieces"]), _frame=frame, _tail=state["tail"])


_stored.exportable(PiecewisePolynomial)
_stored.exportable(Pieces)
_stored.exportable(Frame, lambda axis, units: (axis, Units(*units)))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _each(
    kernel: Callable[..., Any], static: tuple, work: Work, pieces: Pieces, extras: tuple
) -> Any:
    def run(plan: Plan, _: None, knots: Array, pieces: Pieces, *extras: Any) -> Any:
        return kernel(*static, plan, pieces._replace(knots=knots), *extras)

    return per_series(run, Task(work), None, pieces.knots, pieces._replace(knots=None), *extras)
