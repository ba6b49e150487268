"""The options that a layer does not learn, in one form that is made when the layer is built."""

import json
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxspline._inputs import arrays
from jaxspline._inputs.option import OnX, Option, Varies
from jaxspline._inputs.options import NU, PINS, SHAPE, TABLE
from jaxspline._inputs.readers import whole_number
from jaxspline._stored.plain import from_plain, to_plain
from jaxspline._stored.snapshots import Snapshot, snapshot

_X = Option("x", None, Varies.BY_SITE, on_x=OnX.POSITION)
_BY_NAME = {option.name: option for option in (_X, *(o for o in TABLE if o.in_layer))}


class LayerOptions:
    """They are static to JAX, although they may hold arrays. Two are equal if their `text` is.

    A traced option serves only inside the transformation that traced it, and cannot be stored.
    `traced` names those options, even after `in_scope` has dropped them from `values`.
    """

    def __init__(self, given: Mapping[str, object]) -> None:
        check_names(given)
        self.values = {name: _in_one_form(_BY_NAME[name], given[name]) for name in sorted(given)}
        self.traced = [name for name, value in self.values.items() if arrays.is_traced(value)]

    @classmethod
    def from_text(cls, text: str) -> "LayerOptions":
        return cls(from_plain(json.loads(text)))

    @cached_property
    def text(self) -> str:
        """The options as JSON."""
        if self.traced:
            raise TypeError(_advice_on_traced(self.traced[0]))
        return json.dumps(to_plain(self.values))

    def in_scope(self) -> "LayerOptions":
        """These options, but without the traced ones if every transformation has ended.

        Leaving one is no error yet, since a program may want only the lam that the layer learned.
        """
        has_escaped = self.traced and not arrays.is_tracing()
        return self._without_tracers if has_escaped else self

    @cached_property
    def _without_tracers(self) -> "LayerOptions":
        """It is made once, so that a layer and its gradient still have the same structure."""
        if not arrays.is_traced(self.values):
            return self
        rest = LayerOptions({k: v for k, v in self.values.items() if k not in self.traced})
        rest.traced = self.traced
        return rest

    def for_call(self, y: ArrayLike, axis: int, overrides: Mapping[str, object]) -> dict[str, Any]:
        """The options of a call on y, in which `overrides` take the place of the layer's own."""
        check_names(overrides)
        for name in self.traced:
            if name not in overrides and name not in self.values:
                raise TypeError(_advice_on_traced(name))

        def matched(option: Option, value: object) -> object:
            if isinstance(value, Snapshot) and value.labels is not None:
                return value.matched_to(y, option.name, arrays.from_end(axis, np.ndim(y), "y"))
            return value

        own = {
            name: _BY_NAME[name].map_numbers(matched, value)
            for name, value in self.values.items()
            if name not in overrides
        }
        return {**own, **overrides}

    def __deepcopy__(self, memo: dict[int, object]) -> "LayerOptions":
        return self  # nothing changes it

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return LayerOptions.from_text, (self.text,)

    def __setstate__(self, state: dict[str, dict[str, object]]) -> None:
        """From a tree structure that an earlier release pickled."""
        vars(self).update(vars(LayerOptions(state["values"])))

    def __hash__(self) -> int:
        return hash(tuple(self.values))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LayerOptions) or self.traced or other.traced:
            return self is other
        return self.text == other.text

    def __repr__(self) -> str:
        """JAX shows this when two layers differ in their structure."""
        if self.traced:
            return f"LayerOptions({_advice_on_traced(self.traced[0])})"
        return f"LayerOptions({self.values})"


def check_names(names: Iterable[str]) -> None:
    if unknown := set(names) - _BY_NAME.keys():
        raise TypeError(f"a layer has no option {min(unknown)!r}; it takes {', '.join(_BY_NAME)}")


def plain_integer(value: Any) -> Any:
    """NumPy's integer as Python's. Anything else is left for its reader to refuse."""
    if isinstance(value, np.ndarray) and value.ndim == 0:  # earlier formats stored one this way
        value = value[()]
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return int(value) if is_integer else value


def _in_one_form(option: Option, value: object) -> object:
    if value is None:
        return None
    if option is NU:
        return whole_number(plain_integer(value), NU.name)
    if option is SHAPE:
        shapes = SHAPE.reader(value, SHAPE.name)
        return shapes and tuple(sorted(map(str, shapes)))
    if option.varies is Varies.NEVER:
        # A string is checked in the call, because what `method` allows depends on the machine.
        return str(value) if isinstance(value, str) else option.reader(value, option.name)
    copied = option.map_numbers(snapshot, value)
    if option is PINS:
        orders = (whole_number(plain_integer(pin.nu), "the nu of a pin") for pin in copied)
        return tuple(replace(pin, nu=nu) for pin, nu in zip(copied, orders, strict=True))
    return copied


def _advice_on_traced(name: str) -> str:
    return (
        f"this layer's {name} was traced when the layer was built, as jax.numpy's arrays are under "
        f"jit or eval_shape, so the layer cannot keep it; pass NumPy arrays for {name}, or give "
        f"{name} in the call"
    )
