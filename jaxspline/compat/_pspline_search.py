"""The criteria of R's pspline, and its search: Brent's method on a logarithmic scale of its own."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxspline as js
from jaxspline._backend.plan import Work
from jaxspline._cache import cached_jit
from jaxspline._host.padding import Padding
from jaxspline._host.run import Call
from jaxspline._inputs.arrays import AnyArray, namespace
from jaxspline._inputs.options import WEIGHTS, X_PADDING, Y_PADDING
from jaxspline._numerics.implicit import as_root
from jaxspline._numerics.trees import marks
from jaxspline._selection.descent import with_slope
from jaxspline._selection.minimisers import Brent, BrentRules
from jaxspline._selection.phases import Reading, run
from jaxspline.compat._precision import plain

_RULES = BrentRules(
    tolerance=float(np.float32(0.001)) / 3, relative_tolerance=2**-26.5, golden_fraction=0.382
)
_LOG_16 = 2.772589  # to the digits that R uses


def scores(spline: js.Spline, x: AnyArray, weights: AnyArray, as_r: bool) -> tuple[Any, Any]:
    """gcv and cv of a fit to (columns, n). Sites whose x is NaN are padding."""
    if not as_r:
        return plain(spline.gcv).mean(), plain(spline.cv).mean()
    residuals, leverage, df = map(plain, (spline.residuals, spline.leverage, spline.df))
    xp = namespace(residuals, x, weights)
    present = ~xp.isnan(x)
    n = present.sum().astype(df.dtype)
    # R divides by w, not by its root.
    errors = xp.where(present, residuals, 0) * weights.astype(n.dtype)
    with np.errstate(divide="ignore", invalid="ignore"):  # at interpolation
        gcv = n * xp.sum(errors**2) / (len(df) * (n - df[0])) ** 2
        return gcv, xp.sum((errors / (1 - leverage)) ** 2) / n


class _Columns(NamedTuple):
    x: AnyArray  # (n,)
    weights: AnyArray  # (n,)
    y: AnyArray  # (columns, n)
    settings: AnyArray  # (4,)


_FILLS = marks(_Columns, x=X_PADDING, weights=WEIGHTS.padding, y=Y_PADDING)


def search(
    order: int, as_r: bool, x: AnyArray, weights: AnyArray, y: AnyArray, settings: AnyArray
) -> AnyArray:
    """The lam found. `settings` are the method, the target df, the natural lam and the start."""
    data = _Columns(x, weights, y, settings)
    padding = Padding((), 1, Padding.of(Work.SEARCH, y.shape).sites)  # the columns are one problem
    return Call.padded(_search, order, as_r, data=data, padding=padding, fills=_FILLS).run()


@cached_jit(static=2)
def _search(order: int, as_r: bool, data: _Columns) -> Array:
    objective = partial(_objective, order, as_r)

    def slope(data: _Columns, position: Array) -> Array:
        return with_slope(partial(objective, data))(position).slope

    _, _, natural, start = data.settings
    low = jnp.asarray(1e-10, start.dtype)
    high = jnp.asarray(3, start.dtype)
    guess = ((jnp.log(jnp.where(start > 0, start, 1)) - jnp.log(natural)) / _LOG_16 + 2) / 6
    guess = lax.stop_gradient(jnp.clip(jnp.where(start > 0, guess, 0.75), low, high))
    first = Brent.from_guess(_RULES, low, guess, high)
    end = run(lambda at: Reading(lax.stop_gradient(objective(data, at))), first)
    last_tried = lax.stop_gradient(end.phase.last_tried)  # R returns this, and not the best
    inside = jnp.minimum(last_tried - low, high - last_tried) > 8 * _RULES.tolerance
    return _lam_at(natural, jnp.where(inside, as_root(slope, data, last_tried), last_tried))


def _objective(order: int, as_r: bool, data: _Columns, position: Array) -> Array:
    x, weights, y, settings = data
    method, df, natural, _ = settings
    spline = js.fit(x, y, weights=weights, lam=_lam_at(natural, position), degree=2 * order - 1)
    gcv, cv = scores(spline, x, weights, as_r)
    return jnp.where(method == 2, (spline.df[0] - df) ** 2, jnp.where(method == 3, gcv, cv))


def _lam_at(natural: Array, position: Array) -> Array:
    return jnp.exp(lax.stop_gradient(jnp.log(natural)) + _LOG_16 * (6 * position - 2))


def natural_lam(x: AnyArray, weights: AnyArray, order: int) -> AnyArray:
    """R's `ratio`, as a lam: it balances the traces of the two matrices in Reinsch's system."""
    xp = namespace(x, weights)
    count = len(x) - order
    knots = [x[k : k + count] - x[:count] for k in range(order + 1)]
    differences = sum(
        (knots[-1] / math.prod(knots[i] - knots[j] for j in range(order + 1) if j != i)) ** 2
        / weights[i : i + count]
        for i in range(order + 1)
    )
    nodes, shares = np.polynomial.legendre.leggauss(order)
    squares = 0.0
    for piece in range(order):
        width = knots[piece + 1] - knots[piece]
        t = knots[piece][None] + width[None] * (nodes[:, None] + 1) / 2
        squares += (shares[:, None] / 2 * width[None] * _b_spline(knots, piece, t) ** 2).sum()
    return squares / xp.sum(differences) / math.factorial(order - 1) ** 2


def _b_spline(knots: list[AnyArray], piece: int, t: AnyArray) -> AnyArray:
    """The B-spline on these knots, at points within one of its pieces (Cox and de Boor)."""
    values: list[Any] = [float(k == piece) for k in range(len(knots) - 1)]
    for span in range(1, len(knots) - 1):
        rising = [
            (t - knots[k][None]) / (knots[k + span] - knots[k])[None] for k in range(len(values))
        ]
        values = [
            rising[k] * values[k] + (1 - rising[k + 1]) * values[k + 1]
            for k in range(len(values) - 1)
        ]
    return values[0]
