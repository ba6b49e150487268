"""Scalar arithmetic for the factor: safe reciprocals, and zeros and ones that cost nothing.

XLA may not drop `0 * x`, since x could be NaN, so structural zeros stay Python floats and are
dropped here, while tracing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Entry = Any  # an array, a structural float or a Form


@jax.custom_jvp
def invert(value: Array) -> Array:
    """1 / value, with a derivative that stays inside float32's range."""
    return 1 / value


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse * (inverse * tangents[0])


@jax.custom_jvp
def share(part: Array, whole: Array) -> Array:
    """part / whole, or 1 for a row that holds no information yet."""
    is_empty = whole <= jnp.finfo(whole.dtype).tiny
    return jnp.where(is_empty, 1, part) / jnp.where(is_empty, 1, whole)


@share.defjvp
def _share_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = share(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) * reciprocal(primals[1])


def reciprocal(weight: Array) -> Array:
    """1 / weight, or 0 for a row that holds no information yet."""
    return invert(jnp.where(weight <= jnp.finfo(weight.dtype).tiny, jnp.inf, weight))


def _is(entry: Entry, constant: float) -> bool:
    return isinstance(entry, float) and entry == constant


def times(left: Entry, right: Entry) -> Entry:
    if _is(left, 0) or _is(right, 0):
        return 0.0
    return right if _is(left, 1) else left if _is(right, 1) else left * right


def total(terms: Sequence[Entry]) -> Entry:
    first, *rest = [term for term in terms if not _is(term, 0)] or [0.0]
    return sum(rest, first)


def dot(left: Sequence[Entry], right: Sequence[Entry]) -> Entry:
    return total([times(a, b) for a, b in zip(left, right, strict=True)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Form:
    """A sparse linear combination of numbered inputs. A coefficient of None stands for 1.

    Sending forms through a linear computation, in place of numbers, reads off its matrix.
    """

    terms: dict[int, Array | None]

    @classmethod
    def inputs(cls, count: int) -> tuple["Form", ...]:
        return tuple(cls({index: None}) for index in range(count))

    def coefficient(self, index: int) -> Entry:
        term = self.terms.get(index, 0.0)
        return 1.0 if term is None else term

    def __call__(self, values: Sequence[Array]) -> Array:
        return total([times(self.coefficient(index), values[index]) for index in self.terms])

    def __add__(self, other: "Form") -> "Form":
        shared = self.terms.keys() & other.terms.keys()
        sums = {index: self.coefficient(index) + other.coefficient(index) for index in shared}
        return Form(self.terms | other.terms | sums)

    def __rmul__(self, scale: Array) -> "Form":
        return Form({index: times(scale, self.coefficient(index)) for index in self.terms})


def transposed(forms: Sequence[Form], values: Sequence[Entry], count: int) -> list[Array]:
    """Apply the transpose of the matrix whose rows are `forms`, and which has `count` columns."""
    return [dot([form.coefficient(index) for form in forms], values) for index in range(count)]


class RunningSum(NamedTuple):
    """Kahan's compensated sum, for a loop to carry."""

    total: Array
    error: Array

    @classmethod
    def zero(cls, like: Array) -> "RunningSum":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like))

    def add(self, term: Array) -> "RunningSum":
        term = term - self.error
        total = self.total + term
        return RunningSum(total, (total - self.total) - term)
