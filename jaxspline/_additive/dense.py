"""Algebra on the border's small matrices. A kept program may not call LAPACK, so none is used."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._series.sites import as_scale


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision. By default a GPU would keep only 10 bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def applied(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector, in a form that XLA can fuse with its neighbours."""
    return jnp.sum(matrix * vector[None], axis=1)


class Inverse(NamedTuple):
    matrix: Array
    pivots: Array  # the share of each diagonal entry that the earlier columns leave unexplained


@jax.custom_jvp
def inverse(matrix: Array) -> Inverse:
    """By Gauss-Jordan elimination, without pivoting, so the matrix must be about positive definite.

    A column whose pivot is lost in rounding gets a row and a column of zeros.
    """
    positions = jnp.arange(len(matrix), dtype=jnp.int32)
    scales = lax.rsqrt(as_scale(jnp.diagonal(matrix)))
    scales = scales[:, None] * scales[None]
    least_pivot = 4 * jnp.finfo(matrix.dtype).eps

    def eliminate(swept: Array, k: Array) -> tuple[Array, Array]:
        pivot = swept[k, k]
        per_pivot = 1 / jnp.where(pivot > least_pivot, pivot, jnp.inf)
        is_own = positions == k
        row = jnp.where(is_own, 1, swept[k]) * per_pivot
        column = jnp.where(is_own, -1, swept[:, k])
        others = jnp.where(is_own[:, None] | is_own[None], 0, swept)
        return others - column[:, None] * row[None], pivot

    if not len(matrix):
        return Inverse(matrix, jnp.diagonal(matrix))
    swept, pivots = lax.scan(eliminate, matrix * scales, positions)
    return Inverse(swept * scales, pivots)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Inverse, Inverse]:
    found = inverse(*primals)
    change = -product(product(found.matrix, tangents[0]), found.matrix)
    return found, Inverse(change, jnp.zeros_like(found.pivots))
