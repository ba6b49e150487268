"""The terms of an additive model, and its one family that takes a number."""

import datetime
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxspline._inputs import containers, durations
from jaxspline._inputs.units import Length, Position
from jaxspline._stored import pickles

_Kind = TypeVar("_Kind", bound=type)
_ALWAYS_STATIC = ("variable", "name", "levels")
_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def _is_static(field: str, value: object) -> bool:
    """Numbers are leaves, which JAX can trace. Text, times and counts are static."""
    if field in _ALWAYS_STATIC or isinstance(value, (str, *_TIMES)) or durations.is_offset(value):
        return True
    if field == "knots":
        return isinstance(value, numbers.Integral | tuple)
    return not isinstance(value, jax.Array) and containers.calendar_of(value) is not None


def _pytree(kind: _Kind) -> _Kind:
    """Register a dataclass in which each value decides whether it is a leaf."""
    names = [field.name for field in fields(kind)]

    def flatten(node: object) -> tuple[list[tuple[Hashable, object]], tuple]:
        values = {name: getattr(node, name) for name in names}
        static = {name: value for name, value in values.items() if _is_static(name, value)}
        leaves = [(jax.tree_util.GetAttrKey(n), v) for n, v in values.items() if n not in static]
        return leaves, tuple(static.items())

    def unflatten(static: tuple, leaves: Any) -> object:
        node: object = object.__new__(kind)
        known = dict(static)
        vars(node).update(
            known, **dict(zip([n for n in names if n not in known], leaves, strict=True))
        )
        return node

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    kind.__module__ = "jaxspline.gam"  # so that a pickle names the class where it will stay
    return kind


class _Described:
    """A pickle holds each field under its public name."""

    def __getstate__(self) -> dict[str, Any]:
        return pickles.packed(dict(vars(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.unpacked(state))

    def _keep_as_tuple(self, field: str) -> None:
        """A concrete sequence becomes a tuple, which JAX can compare as a static value."""
        value: Any = getattr(self, field)
        if isinstance(value, jax.core.Tracer | str) or not np.iterable(value):
            return
        is_numeric = getattr(getattr(value, "dtype", None), "kind", "O") in "biufU"
        vars(self)[field] = tuple(np.asarray(value).tolist() if is_numeric else value)


@_pytree
@dataclass(frozen=True)
class Smooth(_Described):
    """A cubic spline in one variable, which sums to zero over the observed rows.

    At most one of `lam`, `df` and `period` may be given, each as one value or one for each series.
    With none of them, REML chooses lam.

    Attributes:
        variable: Its name in the data.
        cycle: The length after which the curve repeats, such as 12 or `"365.2425D"`.
        knots: For a smooth after the first, which has a knot at every observed value. A count puts
            them at quantiles of the distinct observed values, or evenly over a cycle from 0 or from
            1970. It is 20 by default, and never more than the distinct values. If that leaves
            fewer, and they crowd into a part of the cycle, they are the knots. An array gives them.
        lam: The weight of the integral of f''^2 beside the deviance, in the units of the variable.
        df: Sets lam as `jaxspline.fit` would for this variable alone, with the working weights of a
            constant fit. So it counts the constant, and the term's own df comes out lower.
        period: Sets lam in the same way.
        name: The term's name in the results; by default, that of its variable.
    """

    variable: Hashable
    _: KW_ONLY
    cycle: Length | None = None
    knots: int | ArrayLike | None = None
    lam: ArrayLike | None = None
    df: ArrayLike | None = None
    period: Length | None = None
    name: Hashable = None

    def __post_init__(self) -> None:
        self._keep_as_tuple("knots")


@_pytree
@dataclass(frozen=True)
class Linear(_Described):
    """One coefficient, times a variable. For dates it is the change in a second.

    Attributes:
        variable: Its name in the data.
        name: The term's name in the results; by default, that of its variable.
    """

    variable: Hashable
    _: KW_ONLY
    name: Hashable = None


@_pytree
@dataclass(frozen=True)
class Step(_Described):
    """One coefficient, which is added wherever `variable >= at`.

    Attributes:
        variable: Its name in the data.
        at: A number, or a date or its ISO string; one, or one for each series.
        name: The term's name in the results; by default, that of its variable.
    """

    variable: Hashable
    at: Position
    _: KW_ONLY
    name: Hashable = None


@_pytree
@dataclass(frozen=True)
class Categorical(_Described):
    """One coefficient for each level after the first: its difference from the first.

    Attributes:
        variable: Its name in the data. It may hold numbers or strings.
        levels: By default, the observed values in sorted order. A traced variable needs them.
        name: The term's name in the results; by default, that of its variable.
    """

    variable: Hashable
    levels: Sequence[Hashable] | None = None
    _: KW_ONLY
    name: Hashable = None

    def __post_init__(self) -> None:
        self._keep_as_tuple("levels")


@_pytree
@dataclass(frozen=True)
class NegativeBinomial(_Described):
    """The family of counts whose variance is mean + mean^2 / theta, with a log link.

    Attributes:
        theta: One value, or one for each series. By default it is chosen so that Pearson's
            statistic equals n - df.
    """

    theta: ArrayLike | None = None


Term = Smooth | Linear | Step | Categorical


def name_of(term: Term) -> Hashable:
    return term.variable if term.name is None else term.name
