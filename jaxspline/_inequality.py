"""The Gini coefficient and the Lorenz curve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxspline._backend.plan import Task, Work
from jaxspline._backend.primitive import per_series
from jaxspline._cache import cached_jit
from jaxspline._host.padding import Padding
from jaxspline._host.run import Call
from jaxspline._inputs import arrays
from jaxspline._inputs.data import read_values
from jaxspline._inputs.option import Fill
from jaxspline._inputs.options import WEIGHTS

_FILLS = Fill(jnp.nan), WEIGHTS.padding  # of the values, which skip NaN, and of the weights


def gini(values: ArrayLike, *, weights: ArrayLike | None = None, axis: int = -1) -> Array:
    """Half the mean absolute difference between two values, over their mean.

    G = sum_ij w_i w_j |x_i - x_j| / (2 sum(w) sum(w x)), which is 1 minus twice the area under the
    Lorenz curve. There is no small-sample correction. NaN is skipped. Values that sum to 0 give
    NaN, and negative values can take G above 1. Tied values get equal gradients.

    >>> round(float(gini([0.2, 0.4, 0.75, 0.95, 1.2, 2.5])), 4)
    0.3917
    """
    return _run(_gini_of_series, values, weights, axis)


def lorenz(
    values: ArrayLike, *, weights: ArrayLike | None = None, axis: int = -1
) -> tuple[Array, Array]:
    """The cumulative shares of the population and of the total, poorest first.

    Both run from 0 to 1 in n + 1 points along `axis`. A skipped value repeats a point.

    >>> population, total = lorenz([3.0, 1.0])
    >>> population.tolist(), total.tolist()
    ([0.0, 0.5, 1.0], [0.0, 0.25, 1.0])
    """
    population, total = _run(_lorenz_of_series, values, weights, axis)
    return population, total


def _ranked(values: Array, weights: Array | None) -> tuple[Array, Array, Array, Array]:
    """Sorted values over their mean, their shares of the weight, sort keys, and validity."""
    weights = jnp.ones_like(values) if weights is None else weights
    skipped = jnp.isnan(values)
    bad = jnp.isinf(values) | (weights < 0) | jnp.isinf(weights) | jnp.isnan(weights) & ~skipped
    values, weights = (jnp.where(skipped | bad, 0, array) for array in (values, weights))
    # A value of weight 0 keeps its rank, which the gradient in that weight needs.
    keys = lax.stop_gradient(jnp.where(skipped | bad, jnp.inf, values))
    keys, values, weights = lax.sort((keys, values, weights), num_keys=1)
    shares = weights / _nonzero(weights.sum())
    mean = jnp.sum(shares * values)
    return values / _nonzero(mean), shares, keys, ~bad.any() & (mean != 0)


def _nonzero(value: Array) -> Array:
    return jnp.where(value == 0, 1, value)


def _gini_of_series(values: Array, weights: Array | None) -> Array:
    values, shares, keys, valid = _ranked(values, weights)
    cumulative = jnp.pad(jnp.cumsum(shares), (1, 0))
    below, up_to = (cumulative[jnp.searchsorted(keys, keys, side)] for side in ("left", "right"))
    # Ranking ties alike gives them one gradient. The ranks sum to 0, so any value may be taken off,
    # and taking off the least makes equal values give exactly 0.
    ranks = below + up_to - cumulative[-1]
    least = values[(shares > 0).argmax()]
    return jnp.where(valid, jnp.sum(shares * ranks * (values - least)), jnp.nan)


def _lorenz_of_series(values: Array, weights: Array | None) -> list[Array]:
    values, shares, _, valid = _ranked(values, weights)
    curves = [jnp.pad(jnp.cumsum(steps), (1, 0)) for steps in (shares, shares * values)]
    return [jnp.where(valid, curve / _nonzero(curve[-1]), jnp.nan) for curve in curves]


@arrays.transfers_allowed
def _run(
    kernel: Callable[..., Any], values: ArrayLike, weights: ArrayLike | None, axis: int
) -> Any:
    values, weights, axis = read_values(values, weights, axis)
    padding = Padding.of(Work.READ, values.shape)
    results = Call.padded(
        _each, kernel, data=(values, weights), padding=padding, fills=_FILLS
    ).run()
    moved = jax.tree.map(
        lambda a: a if a.ndim < values.ndim else arrays.move_axis(a, -1, axis), results
    )
    return arrays.to_device(moved)


@cached_jit(static=1)
def _each(kernel: Callable[..., Any], operands: tuple[Array, Array | None]) -> Any:
    return per_series(lambda _, __, *own: kernel(*own), Task(Work.READ), None, *operands)
