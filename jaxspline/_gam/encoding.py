"""How a term turns the caller's values into those that the kernels take, at old rows or at new."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxspline._additive.formula import Block, Kind
from jaxspline._gam.levels import as_labels, level_indices
from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.frame import Frame, Points


def column(data: Any, name: Hashable) -> object:
    """A variable of a dict, a DataFrame, or anything else that can be indexed by a name."""
    try:
        return data[name]
    except Exception as error:  # each kind of table has an error of its own
        names = getattr(data, "columns", data if hasattr(data, "keys") else None)
        if names is None:
            raise TypeError(
                f"data must be a dict of arrays or a DataFrame, not a {type(data).__name__}"
            ) from error
        raise ValueError(f"data has no variable {name!r}; it has {list(names)}") from None


@contextmanager
def naming(term: Hashable, variable: Hashable) -> Iterator[None]:
    """Say which term an error is about. The readers are those of `fit`, and call its variable x."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        message = f"in the term {term!r}, where x is the variable {variable!r}: {error}"
        raise type(error)(message) from None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Encoding:
    frame: Frame  # a step's has its origin at the step
    name: Hashable = field(metadata={"static": True})
    variable: Hashable = field(metadata={"static": True})
    kind: Kind = field(metadata={"static": True})
    size: int = field(default=1, metadata={"static": True})  # knots or levels
    levels: tuple[Hashable, ...] = field(default=(), metadata={"static": True})

    @property
    def block(self) -> Block:
        return Block(self.kind, self.size)

    @property
    def dtype(self) -> np.dtype:
        return self.frame.origin[0].dtype

    def points(self, given: object, batch: tuple[int, ...]) -> Points:
        """New values of the variable."""
        with naming(self.name, self.variable):
            if self.kind == "levels":
                indices = level_indices(as_labels(given, "x"), self.levels, self.dtype, "x")
                return self.frame.laid_out(indices, "x", batch)
            units = self.frame.units
            values = units.points(units.same_kind(given, "the new x"), "the new x")
            points = self.frame.laid_out(values, "the new x", batch)
        return points._replace(local=self.encoded(points.local))

    def encoded(self, values: AnyArray) -> AnyArray:
        """From the origin. The values have been laid out."""
        if self.kind != "step" or values.dtype != np.float32:
            return self.frame.localised(values)
        # Round the step's place as its variable was rounded, so that a value on it counts as on it.
        at = sum(arrays.on_host(part) for part in self.frame.origin)
        return (values - at.astype(np.float32)[..., None]).astype(self.dtype)  # type: ignore[union-attr]
