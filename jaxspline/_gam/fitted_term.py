"""One term of a fitted additive model."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxspline._additive.formula import Variable
from jaxspline._curves.pieces import Pieces
from jaxspline._gam.encoding import Encoding
from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline._inputs.frame import Frame, Points
from jaxspline._inputs.units import Units
from jaxspline._piecewise import PiecewisePolynomial
from jaxspline._stored import keys


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FittedTerm:
    """Every leaf has the batch's axes first."""

    encoding: Encoding
    variable: Variable  # at the rows of the fit, which standard errors need
    df: Any
    # A smooth has these three.
    curve: PiecewisePolynomial | None = None
    log_lam: Any = None
    lam: Any = None
    # Any other term has these two, with a last axis over its columns.
    coefficients: Any = None
    errors: Any = None

    def at(self, points: Points, nu: int = 0) -> AnyArray:
        """The term at encoded points. A covariate counts from its origin."""
        if self.curve is not None:
            return self.curve._at(points, nu)
        return self.combined(self.coefficients, self.column(points))

    def column(self, points: Points) -> AnyArray:
        """A step's indicator; or for any other term, the encoded values themselves."""
        values = points.local
        if self.encoding.kind != "step":
            return values
        return namespace(values).where(values != values, values, (values >= 0).astype(values.dtype))

    def combined(self, numbers: AnyArray, values: AnyArray) -> AnyArray:
        """The term with this `column`, and with one number for each column."""
        numbers = arrays.on_host(numbers)
        xp = namespace(numbers, values)
        is_known = xp.isfinite(values) & ~xp.isnan(numbers[..., :1])
        # Clean both first, because a NaN that is masked later still reaches a gradient.
        numbers = xp.where(xp.isnan(numbers), 0, numbers)
        values = xp.where(xp.isfinite(values), values, 0)
        if self.encoding.kind != "levels":
            return xp.where(is_known, numbers * values, np.nan)
        with_first = xp.concatenate([xp.zeros_like(numbers[..., :1]), numbers], axis=-1)
        found = xp.take_along_axis(with_first, values.astype(np.int32), axis=-1)
        return xp.where(is_known, found, np.nan)

    @property
    def origin(self) -> AnyArray:
        """(*batch,): where a covariate's values count from."""
        first, second, third = map(arrays.on_host, self.encoding.frame.origin)
        return first + (second + third)

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the largest encoded value of a lone series."""
        values = np.asarray(self.variable.values)
        values = values[np.isfinite(values)]
        return values.min(), values.max()

    def stored(self) -> dict[str, Any]:
        state = keys.TERM.stored(self) | keys.ENCODING.stored(self.encoding)
        state["rows"] = keys.VARIABLE.stored(self.variable)
        state["frame"] = keys.FRAME.stored(self.encoding.frame)
        state["frame"]["units"] = keys.UNITS.stored(self.encoding.frame.units)
        state["pieces"] = None if self.curve is None else keys.PIECES.stored(self.curve._pieces)
        return state

    @classmethod
    def from_stored(cls, state: dict[str, Any]) -> "FittedTerm":
        units = Units(**keys.UNITS.fields(state["frame"]["units"]))
        frame = Frame(**keys.FRAME.fields(state["frame"] | {"units": units}))
        curve = None
        if state["pieces"] is not None:
            curve = curve_of(Pieces(**keys.PIECES.fields(state["pieces"])), frame)
        encoding = Encoding(frame, **keys.ENCODING.fields(state))
        variable = Variable(**keys.VARIABLE.fields(state["rows"]))
        return cls(encoding, variable, curve=curve, **keys.TERM.fields(state))


def curve_of(pieces: Pieces, frame: Frame) -> PiecewisePolynomial:
    """A cubic that goes on as a line, which has two terms."""
    return PiecewisePolynomial(pieces, frame, 2)
