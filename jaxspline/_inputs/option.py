"""What is said of each option, in the table in `options.py`."""

import enum
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxspline._inputs.units import Units


class Varies(enum.Enum):
    """How many values an option may have."""

    NEVER = enum.auto()  # it is static: one value, which JAX cannot trace
    BY_SERIES = enum.auto()  # (*batch,)
    BY_SITE = enum.auto()  # (*batch, n)
    BY_INTERVAL = enum.auto()  # (*batch, n - 1)
    BY_POINT = enum.auto()  # (*batch, k), for the k points at which the curve is read


class OnX(enum.Enum):
    """The ways in which an option can be in the units of x, which may be times."""

    LENGTH = enum.auto()
    POSITION = enum.auto()


@dataclass(frozen=True, eq=False)
class Fill:
    """What padding appends to the last axis of an array."""

    value: float | None  # None repeats the last entry
    is_by_point: bool = False  # the axis runs along the points, not along the sites


def _as_given(value: object, name: str) -> object:
    return value


# It is given an option and its value, and returns what is to take the value's place.
Visit = Callable[["Option", Any], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Option:
    """One keyword of `fit` or `smooth`, or one number inside such an option.

    Attributes:
        name: The keyword.
        default: It must already be in the form that `reader` gives.
        varies: How many values it may have.
        reader: `reader(value, name)` checks a value, and returns it in one form.
        on_x: If it is in the units of x, it is converted to them before `reader` sees it.
        padding: For an array that runs along the sites or the points.
        masked: What a masked entry stands for.
        visitor: If the option holds several numbers, `visitor(visit, value)` visits each.
        warns_if_bare: With times in x, a number without a unit gets a warning.
        is_output: It says what `smooth` is to return, so `fit` does not take it.
        in_layer: A layer takes it among its `**options`.
    """

    name: str
    default: Any
    varies: Varies
    reader: Callable[[Any, str], Any] = _as_given
    _: KW_ONLY
    on_x: OnX | None = None
    padding: Fill | None = None
    masked: float = np.nan
    visitor: Callable[[Visit, Any], Any] | None = None
    warns_if_bare: bool = False
    is_output: bool = False
    in_layer: bool = False

    @property
    def has_own_axis(self) -> bool:
        """Whether it has an axis beyond those of the batch."""
        return self.varies not in (Varies.NEVER, Varies.BY_SERIES)

    def read(self, value: object, units: Units) -> Any:
        if self.on_x is OnX.LENGTH:
            value = units.length(value, self.name)
        elif self.on_x is OnX.POSITION:
            value = units.points(value, self.name)
        return self.reader(value, self.name)

    def map_numbers(self, visit: Visit, value: object) -> Any:
        """The value, with `visit` applied to each of its numbers that may differ between series."""
        if self.varies is Varies.NEVER or value is None:
            return value
        if self.visitor is None:
            return visit(self, value)
        whole = self.reader(value, self.name)
        return None if whole is None else self.visitor(visit, whole)

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        """By name, so that a copy, such as dask sends to a worker, is still the same key."""
        return isinstance(other, Option) and self.name == other.name

    def __repr__(self) -> str:
        return f"Option({self.name!r})"
