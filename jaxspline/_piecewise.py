"""Piecewise polynomials: a spline's curve, its derivatives and its antiderivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled
from numpy.typing import ArrayLike

from jaxspline._backend.plan import Plan, Task, Work
from jaxspline._backend.primitive import per_series
from jaxspline._cache import cached_jit, is_left_to_jax
from jaxspline._curves import extremes
from jaxspline._curves import pieces as kernels
from jaxspline._curves.export import to_ppoly
from jaxspline._curves.pieces import Pieces
from jaxspline._host.deferred import Deferred, on_own_arrays
from jaxspline._host.padding import Padding
from jaxspline._host.run import Call
from jaxspline._inputs import arrays, limits, readers
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.frame import Frame, Points
from jaxspline._inputs.layout import for_each_series
from jaxspline._inputs.option import Fill
from jaxspline._inputs.options import AT
from jaxspline._inputs.units import Length, Position, Units
from jaxspline._model import Extrapolation
from jaxspline._numerics.trees import marks
from jaxspline._stored import exports, format1, keys, pickles

_FIRST_ROOTS = 16  # how many are looked for before their number is known
# An added piece has length 0, at the last knot.
_PIECES_PADDING = marks(Pieces, knots=Fill(None), derivatives=Fill(0), observed=Fill(False))


class _Peak(NamedTuple):
    local: AnyArray  # (*batch, 1): its position, from the origin
    height: AnyArray  # (*batch,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PiecewisePolynomial(Deferred):
    """A batch of curves, as `Spline.derivative` and `Spline.antiderivative` return. A pytree."""

    _pieces: Pieces
    _frame: Frame
    _tail: int = field(metadata={"static": True})  # how many terms go on beyond the data

    @property
    def degree(self) -> int:
        """The degree of each piece."""
        return len(self._pieces.derivatives) - 1

    @on_own_arrays
    def __call__(
        self,
        t: ArrayLike,
        nu: int = 0,
        extrapolate: Extrapolation = "natural",
        max_gap: Length | None = None,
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
        nu = self._read_nu(nu)
        mode = readers.read_extrapolation(extrapolate)
        points = self._points(t)
        max_gap = self._max_gap(max_gap)
        static = nu, self._tail, mode
        is_one_value = points.shape == () and not self._batch and max_gap is None
        is_on_host = self._padded is not None and not isinstance(points.local, Array)
        if is_one_value and is_on_host and not is_left_to_jax():
            return self._one_value(static, np.reshape(points.local, ()))
        values = self._run(kernels.evaluate, static, points.local, max_gap)
        return arrays.to_device(points.shaped(values))

    @on_own_arrays
    def derivative(self, nu: int = 1) -> "PiecewisePolynomial":
        """Derivative `nu`, as a curve."""
        nu = self._read_nu(nu)
        return (
            self._transformed(kernels.derivative, (nu,), self._tail - nu)
            if nu
            else arrays.to_device(self)
        )

    @on_own_arrays
    def antiderivative(self, nu: int = 1) -> "PiecewisePolynomial":
        """The integral from the first observed site, taken `nu` times, up to 20."""
        nu = readers.whole_number(nu, "nu")
        limits.check_integrals(nu)
        curve = self
        for _ in range(nu):
            curve = curve._transformed(kernels.antiderivative, (), max(curve._tail, 0) + 1)
            curve = replace(curve, _frame=replace(curve._frame, cycle=None))  # it has a trend
        return arrays.to_device(curve)

    @on_own_arrays
    def integrate(
        self,
        a: Position | None = None,
        b: Position | None = None,
        extrapolate: Extrapolation = "natural",
    ) -> Array:
        """The integral from `a` to `b`. Each is a scalar, or they have one shape, as `t` has.

        They default to each series' own first and last observed site, which are a spline's
        `domain`. That holds on a cycle too, so give both limits to integrate over a whole turn.
        """
        mode = readers.read_extrapolation(extrapolate)
        if a is None or b is None:
            lower, upper = self._up_to_own_ends(a, b)
        else:
            lower, upper = self._between(a, b)
        primitive = self.antiderivative()
        static = 0, primitive._tail, mode
        start, end = (
            primitive._run(kernels.evaluate, static, t.local, None) for t in (lower, upper)
        )
        return arrays.to_device((upper if a is None else lower).shaped(end - start))

    def _between(self, a: Position, b: Position) -> list[Points]:
        """The two limits of an integral, in one shape."""
        frame = self._frame
        given = [self._limit(limit, "a limit") for limit in (a, b)]
        shape = np.broadcast_shapes(*(limit.shape for limit in given))
        first, second = (
            frame.laid_out(arrays.namespace(t).broadcast_to(t, shape), "a limit", self._batch)
            for t in given
        )
        return [first._replace(local=t) for t in frame.near(first.local, second.local)[0]]

    def _up_to_own_ends(self, a: Position | None, b: Position | None) -> list[Points]:
        """The same, with an end of each series' domain in place of a limit that is None."""
        unfolded = replace(self._frame, cycle=None)
        ends = self._run(kernels.domain, ())
        return [
            Points(end[..., None], -1, ())
            if limit is None
            else unfolded.points(limit, "a limit", self._batch)
            for limit, end in zip((a, b), ends, strict=True)
        ]

    @on_own_arrays
    def roots(
        self,
        value: ArrayLike = 0.0,
        *,
        nu: int = 0,
        size: int | None = None,
        max_gap: Length | None = None,
        direction: int = 0,
    ) -> Any:
        """The x at which derivative `nu` equals `value`, ascending, along the axis of the sites.

        They lie within the observed range, or within one cycle from the first site. A touch, and a
        jump across the value, count. A flat stretch at the value counts once, at its start. A
        concrete fit on times answers in times.

        Args:
            value: One, or one for each series.
            nu: The order of the derivative.
            size: The length of the result. Fewer roots are padded with NaN, and of more only the
                first are given. By default, the most that any series has, and for a batch at least
                1. A traced call must state it.
            max_gap: Leave out those inside any longer interval between observed sites.
            direction: 1 keeps only the rising crossings, and -1 only the falling ones. So
                `roots(nu=1, direction=-1)` gives the local peaks. A touch has no direction, and
                nor has a root at an end of the range.
        """
        nu = self._read_nu(nu)
        direction = readers.read_direction(direction)
        max_gap = self._max_gap(max_gap)
        value = self._for_each(arrays.as_floats(value, "value"), "value")

        def first(size: int) -> tuple[AnyArray, AnyArray]:
            return self._run(
                extremes.roots, (nu, self._tail, size, direction), None, value, max_gap
            )

        if size is not None:
            size = readers.whole_number(size, "size")
            limits.check_values(size, f"size={size}", "give about as many as there are roots")
            positions = first(size)[0]
        else:
            positions, count = first(_FIRST_ROOTS)
            if arrays.is_traced(positions):
                raise TypeError("under jit, vmap or grad, roots needs size: how many to return")
            # A batch keeps one column, so that `[..., 0]` works whichever series it holds.
            most = int(count.max(initial=1 if self._batch else 0))
            if most > _FIRST_ROOTS:
                positions = first(1 << most.bit_length())[0]
            positions = positions[..., :most]
        return self._along_sites(positions)

    def argmax(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Any:
        """The x at which derivative `nu` is largest, for each series.

        It lies between `a` and `b`, each one position or one for each series. They default to the
        ends of the observed range, or of one cycle. On a cycle, a `b` below `a` counts in the next
        turn. Off a cycle, a window that is infinite or empty gives NaN. `max_gap` leaves out the
        inside of any longer interval between observed sites. A concrete fit on times answers in
        times.
        """
        return self._one_position(self._peak(1, a, b, nu, max_gap).local)

    def argmin(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Any:
        """The x at which derivative `nu` is least; see `argmax`."""
        return self._one_position(self._peak(-1, a, b, nu, max_gap).local)

    @on_own_arrays
    def max(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Array:
        """The largest value of derivative `nu`, for each series: its value at `argmax`."""
        return arrays.to_device(self._peak(1, a, b, nu, max_gap).height)

    @on_own_arrays
    def min(
        self,
        a: Position | None = None,
        b: Position | None = None,
        *,
        nu: int = 0,
        max_gap: Length | None = None,
    ) -> Array:
        """The least value of derivative `nu`, for each series: its value at `argmin`."""
        return arrays.to_device(self._peak(-1, a, b, nu, max_gap).height)

    @on_own_arrays
    def to_scipy(self, extrapolate: Extrapolation = "natural") -> Any:
        """The same curves as a `scipy.interpolate.PPoly`. They must share x, and be concrete.

        Natural ends are two more pieces, of length 0. Dates become seconds since 1970.
        """
        mode = readers.read_extrapolation(extrapolate)
        rank = len(self._batch)

        derivatives = partial(self._run, kernels.scaled_derivatives, (self._tail, mode))
        pieces = jax.tree.map(np.asarray, self._pieces)
        origins = np.ravel(self._frame.offset())
        axis = self._frame.site_axis(rank + 1) % (rank + 1)
        return to_ppoly(pieces, origins, axis, self._tail, mode, derivatives)

    @on_own_arrays
    def _peak(
        self, sign: int, a: Position | None, b: Position | None, nu: int, max_gap: Length | None
    ) -> _Peak:
        frame = self._frame
        static = (self._read_nu(nu), self._tail, sign)
        given = {
            name: for_each_series(self._limit(t, name), name, self._batch)
            for name, t in (("a", a), ("b", b))
            if t is not None
        }
        positions, turns = frame.near(*(t[..., None] for t in given.values())) if given else ([], 0)
        local = {name: t[..., 0] for name, t in zip(given, positions, strict=True)}
        if len(local) == 2 and self._pieces.trend is None:
            width = local["b"] - local["a"]
            arrays.refuse(width, lambda width: width < 0, "b - a must not be negative")
        if self._pieces.trend and given:
            raise ValueError("the integral of a cycle does not repeat, so it takes neither a nor b")
        window = local.get("a"), local.get("b")
        position, height = self._run(extremes.peak, static, None, *window, self._max_gap(max_gap))
        return _Peak(position[..., None] + turns, height)

    def _read_nu(self, nu: int) -> int:
        """Every derivative beyond the degree is 0, so the first of them stands for all."""
        return min(readers.whole_number(nu, "nu"), self.degree + 1)

    def _limit(self, given: object, name: str) -> AnyArray:
        """An end of a range of x, with NaN or NaT where it is masked."""
        return arrays.as_array(self._frame.units.points(given, name), name, temporal=True)

    @on_own_arrays
    def _one_position(self, local: AnyArray) -> Any:
        """As the caller sees it, from `local` of shape (*batch, 1)."""
        return self._answer(self._as_given(local)[..., 0])

    def _as_given(self, local: AnyArray) -> AnyArray:
        """Warn if a far origin leaves the positions too few digits to follow the curve."""
        pieces = self._pieces
        rounding = self._frame.rounding()
        if rounding is None or arrays.is_traced(pieces):
            return self._frame.as_given(local)
        if np.any((rounding > np.asarray(pieces.unit)) & np.asarray(pieces.usable)):
            arrays.warn(
                f"x is so far from 0 that {self._dtype} rounds these positions to steps of "
                f"{np.max(rounding):.3g}; subtract an origin from x, give it as dates, or enable "
                "x64 with jax.enable_x64"
            )
        return self._frame.as_given(local)

    def _along_sites(self, local: AnyArray) -> Any:
        positions = self._as_given(local)
        return self._answer(arrays.move_axis(positions, -1, self._frame.site_axis(positions.ndim)))

    def _answer(self, positions: AnyArray) -> Any:
        if arrays.is_temporal(positions):
            return self._frame.units.in_calendar(np.asarray(positions))[()]
        return arrays.to_device(positions)

    @on_own_arrays
    def _derivatives(self, knots: AnyArray) -> list[AnyArray]:
        """All of them, just right of these knots, which the batch shares."""
        points = self._points(knots)
        pieces = self._pieces
        if not (arrays.is_on_host(points.local, pieces) and pieces.unit.size):
            rows = self._run(kernels.derivatives, (self._tail,), points.local)
            return [points.shaped(row) for row in rows]
        one = (0,) * len(self._batch)
        index = np.searchsorted(pieces.knots[one], points.local[one], side="right") - 1
        in_tail = (index < pieces.first[..., None]) | (index >= pieces.last[..., None])
        factor = np.where(pieces.usable, 1, np.nan)[..., None]
        rows = []
        for nu, derivative in enumerate(pieces.derivatives):
            row = np.where(in_tail & (nu >= self._tail), 0, derivative[..., index])
            rows.append(points.shaped(factor * row))
            factor = factor / pieces.unit[..., None]
        return rows

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._pieces.unit.shape

    @property
    def _dtype(self) -> np.dtype:
        return self._pieces.unit.dtype

    def _for_each(self, value: AnyArray, name: str) -> AnyArray:
        return for_each_series(value, name, self._batch).astype(self._dtype)

    def _at(self, points: Points, nu: int) -> AnyArray:
        return self._run(kernels.evaluate, (nu, self._tail, "natural"), points.local, None)

    def _max_gap(self, given: Length | None) -> AnyArray | None:
        if given is None:
            return None
        if self._pieces.observed is None:
            raise ValueError(
                "max_gap needs the observed sites, which this curve was stored without"
            )
        units = self._frame.units
        if units.unit == "s":  # any other unit was named by the caller
            units.warn_if_bare(given, "max_gap")
        length = for_each_series(units.length(given, "max_gap"), "max_gap", self._batch)
        least = np.finfo(self._dtype).tiny
        arrays.refuse(length, lambda v: v < least, f"max_gap must be positive in {self._dtype}")
        return arrays.narrowed(length, self._dtype)

    def _points(self, t: ArrayLike) -> Points:
        return self._frame.points(t, "t", self._batch)

    @cached_property
    def _padded(self) -> tuple[Padding, Pieces] | None:
        """The pieces as a plain call takes them, with shared knots only once."""
        pieces = jax.tree.map(arrays.on_host, self._pieces)
        if not arrays.is_on_host(pieces):
            return None
        padding = Padding.of(Work.READ, pieces.knots.shape)
        pieces = pieces._replace(knots=arrays.shared_once(pieces.knots))
        return padding, padding.pad(pieces, _PIECES_PADDING)

    @cached_property
    def _resident(self) -> Pieces:
        assert self._padded is not None
        with jax.core.eval_context():
            return arrays.to_device(self._padded[1])

    @cached_property
    def _one_value_programs(self) -> dict[tuple, Compiled]:
        return {}

    def _one_value(self, static: tuple, t: np.ndarray) -> Array:
        """The curve at one point, as a root finder or an ODE solver asks for it again and again.

        The pieces stay on the device, and the program stays at hand, since finding either would
        take about as long as the evaluation.
        """
        operands = self._resident, t, ()
        key = static, jax.config.jax_default_device
        if key not in self._one_value_programs:
            self._one_value_programs[key] = _each.compiled(kernels.evaluate, static, operands)
        return self._one_value_programs[key](operands)

    def _run(
        self,
        kernel: Callable[..., Any],
        static: tuple,
        at: AnyArray | None = None,
        *each: AnyArray | None,
    ) -> Any:
        """`kernel(*static, plan, pieces, at, *each)` for each series. It gets no `at` of None."""
        if self._padded is None or not arrays.is_on_host(at, each):
            return _each(kernel, static, (self._pieces, at, each))
        padding, pieces = self._padded
        padding = padding.with_points(at)
        if kernel is extremes.roots:  # its results run along no sites, so none are to be trimmed
            padding = padding._replace(points=0)
        at, each = padding.pad((at, each), (AT.padding, None))
        return Call(_each, (kernel, static), (pieces, at, each), padding).run()

    def _transformed(self, kernel: Callable[..., Any], static: tuple, tail: int) -> Any:
        return arrays.to_device(replace(self, _pieces=self._run(kernel, static), _tail=tail))

    def __repr__(self) -> str:
        batch = getattr(self._pieces.unit, "shape", None)
        return f"PiecewisePolynomial(degree={self.degree}, batch={batch})"

    def __getstate__(self) -> dict[str, Any]:
        state = keys.CURVE.stored(self)
        state |= keys.FRAME.stored(state.pop("frame"))  # a pickle holds its keys at the top
        state["pieces"] = keys.PIECES.stored(self._pieces)
        state["units"] = keys.UNITS.stored(self._frame.units)
        return pickles.packed(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.on_device(pickles.unpacked(state, format1.curve))
        state["pieces"] = Pieces(**keys.PIECES.fields(state["pieces"]))
        state["units"] = Units(**keys.UNITS.fields(state["units"]))
        state["frame"] = Frame(**keys.FRAME.fields(state))
        vars(self).update(keys.CURVE.fields(state))


exports.register(PiecewisePolynomial, "PiecewisePolynomial")


@cached_jit(static=2)
def _each(kernel: Callable[..., Any], static: tuple, operands: tuple) -> Any:
    pieces, at, each = operands

    def run(plan: Plan, _: None, knots: Array, pieces: Pieces, *extras: Array | None) -> Any:
        return kernel(*static, plan, pieces._replace(knots=knots), *extras)

    work = Work.DIAGNOSE if kernel in (extremes.roots, extremes.peak) else Work.READ
    extras = each if at is None else (at, *each)
    return per_series(run, Task(work), None, pieces.knots, pieces._replace(knots=None), *extras)
