"""R's pspline: `smooth.Pspline`, its `predict` method and `sm.spline`.

R's code and its manual disagree, so `convention` picks one. With m = `norder`:

- `"r"` gives R's numbers. It minimises sum(r^2 / w) + spar / ((m-1)!)^2 * integral((D^m f)^2), so
  that w acts as a variance.
- `"documented"` minimises sum(w r^2) / n + spar * integral((D^m f)^2), with the usual GCV and CV,
  averaged over the columns of y.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

import jaxspline as js
from jaxspline._inputs import readers
from jaxspline._inputs.arrays import AnyArray, is_traced, namespace
from jaxspline._model import MAX_DEGREE
from jaxspline._stored import pickles
from jaxspline.compat import _pspline_search
from jaxspline.compat._precision import ensure, floats, in_float64, plain

__all__ = ["PsplineFit", "predict_pspline", "sm_spline", "smooth_pspline"]

_Convention = Literal["r", "documented"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PsplineFit:
    """A fit, with the names of R's `smooth.Pspline` object. A pytree.

    Attributes:
        x: The sites.
        ysmth: The smoothed values, shaped like y.
        lev: The leverage of each site.
        gcv: The generalised cross-validation score; NaN if `spar` is 0, as in R.
        cv: The leave-one-out score; likewise.
        df: The sum of the leverages.
        spar: The smoothing parameter.
        norder: m; the degree is 2m - 1.
    """

    x: AnyArray
    ysmth: AnyArray
    lev: AnyArray
    gcv: AnyArray
    cv: AnyArray
    df: AnyArray
    spar: AnyArray
    norder: int = field(metadata={"static": True})
    _spline: js.Spline = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        spline = state.pop("_spline")
        return pickles.packed(state) | {"spline": spline}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.unpacked(state, _refitted)
        vars(self).update(_spline=state.pop("spline"), **state)


@in_float64
def _refitted(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 let JAX narrow the spline as it was read. It is the one through `ysmth`."""
    spline = state.pop("_spline")
    x = state["x"]
    if spline.df.dtype != x.dtype:
        rows = state["ysmth"].reshape(len(x), -1).T
        spline = js.fit(x, rows, lam=0, degree=spline.degree)
    return state | {"spline": spline}


@in_float64
def smooth_pspline(
    x: ArrayLike,
    y: ArrayLike,
    w: ArrayLike | None = None,
    norder: int = 2,
    df: ArrayLike | None = None,
    spar: ArrayLike = 0.0,
    method: int = 1,
    *,
    convention: _Convention = "r",
) -> PsplineFit:
    """Smooth y, of shape `(n,)` or `(n, columns)`, with one `spar` for all its columns.

    >>> x = np.arange(8.0)
    >>> round(float(smooth_pspline(x, np.sin(x), spar=1e9).df), 3)
    2.0

    Args:
        x: At least 2m + 2 strictly increasing sites.
        y: The data.
        w: Positive variances, or weights if `convention="documented"`.
        norder: m, from 2 to 8.
        df: The target of method 2; by default m + 2. Like R, the search meets it to about 0.01, and
            cannot reach a df very near n.
        spar: The smoothing parameter or, if it is positive, the start of a search.
        method: 1 uses `spar`; 2 meets `df`; 3 minimises GCV; 4 minimises CV.
        convention: See the module.
    """
    as_r = readers.one_of(convention, "convention", ("r", "documented")) == "r"
    order = readers.whole_number(norder, "norder")
    highest = (MAX_DEGREE + 1) // 2
    ensure(2 <= order <= highest, f"norder must lie between 2 and {highest}, not {order}")
    ensure(method in (1, 2, 3, 4), f"method must be 1, 2, 3 or 4, not {method!r}")
    sites, data, given = _read(x, y, w)
    n = len(sites)
    ensure(n >= 2 * order + 2, f"norder={order} needs at least {2 * order + 2} points, not {n}")
    start = floats(spar, "spar")
    target = floats(order + 2 if df is None else df, "df")
    xp = namespace(sites, data, given, start, target)
    valid = ensure(
        (xp.diff(sites) > 0).all(), "x must be strictly increasing; sm_spline pools ties"
    )
    valid &= ensure(xp.isfinite(data).all(), "y must be finite; jaxspline.fit accepts gaps")
    valid &= ensure((given > 0).all(), "w must be positive")
    valid &= ensure(start >= 0, "spar must not be negative")
    if method == 2:
        valid &= ensure((target >= order) & (target <= n), f"df must lie between {order} and {n}")

    lam_per_spar = 1 / math.factorial(order - 1) ** 2 if as_r else n
    weights = (1 / given if as_r else given)[None]
    rows = data.reshape(n, -1).T
    lam = start * lam_per_spar
    if method > 1:
        natural = _pspline_search.natural_lam(sites, weights[0], order)
        settings = xp.stack([xp.full_like(target, method), target, natural, lam])
        lam = plain(_pspline_search.search(order, as_r, sites[None], weights, rows, settings))
    if is_traced(valid):
        lam = xp.where(valid, lam, np.nan)
    spline = js.fit(sites, rows, weights=weights, lam=lam, degree=2 * order - 1)
    gcv, cv = map(plain, _pspline_search.scores(spline, sites[None], weights, as_r))
    gcv, cv = (plain(namespace(score).where(lam == 0, np.nan, score)) for score in (gcv, cv))
    smoothed = plain(spline.fitted).T.reshape(data.shape)
    lev = plain(spline.leverage)[0]
    spar = plain(start if method == 1 else lam / lam_per_spar)
    return PsplineFit(
        plain(sites), smoothed, lev, gcv, cv, plain(spline.df)[0], spar, order, spline
    )


@in_float64
def predict_pspline(fit: PsplineFit, xarg: ArrayLike, nderiv: int = 0) -> AnyArray:
    """Derivative `nderiv` of the fitted spline at `xarg`, with a last axis for the columns, if any.

    R interpolates `ysmth` afresh with another spline, and so differs near and beyond the ends.
    """
    points = floats(xarg, "xarg")
    values = plain(fit._spline(points.reshape(-1), nderiv))
    return plain(values.T.reshape(points.shape + fit.ysmth.shape[1:]))


@in_float64
def sm_spline(
    x: ArrayLike,
    y: ArrayLike,
    w: ArrayLike | None = None,
    cv: bool = False,
    *,
    norder: int = 2,
    df: ArrayLike | None = None,
    spar: ArrayLike | None = None,
    convention: _Convention = "r",
) -> PsplineFit:
    """`smooth_pspline` after sorting x and pooling its ties. The fit refers to the distinct x.

    It meets `df` or uses `spar` if one is given, and otherwise minimises GCV, or CV if `cv`. A tie
    gets the sum of its w, and the mean of its y: the plain mean in R's convention, else the
    weighted one. A traced x can be sorted, but not pooled.
    """
    ensure(df is None or spar is None, "give df or spar, not both")
    sites, data, given = _read(x, y, w)
    xp = namespace(sites, data, given)
    if is_traced(sites):
        order = xp.argsort(sites)
        sites = sites[order]
        data = xp.asarray(data)[order]
        given = xp.asarray(given)[order]
    else:
        ensure(given > 0, "w must be positive")
        sites, group = np.unique(sites, return_inverse=True)
        shares = (xp.ones_like(given) if convention == "r" else given).reshape(
            -1, *[1] * (data.ndim - 1)
        )
        data = _sums(shares * data, group) / _sums(shares, group)
        given = _sums(given, group)
    method = 2 if df is not None else 1 if spar is not None else 4 if cv else 3
    spar = 0.0 if spar is None else spar
    return smooth_pspline(sites, data, given, norder, df, spar, method, convention=convention)


def _sums(values: AnyArray, group: np.ndarray) -> AnyArray:
    if isinstance(values, jax.Array):
        return jax.ops.segment_sum(values, group, int(group.max()) + 1)
    sums = np.zeros((group.max() + 1, *values.shape[1:]))
    np.add.at(sums, group, values)
    return sums


def _read(x: ArrayLike, y: ArrayLike, w: ArrayLike | None) -> tuple[AnyArray, AnyArray, AnyArray]:
    sites = floats(x, "x")
    data = floats(y, "y")
    given = np.ones(sites.shape) if w is None else floats(w, "w")
    if data.ndim not in (1, 2) or not sites.shape == given.shape == data.shape[:1]:
        raise ValueError(
            f"x and w must have shape (n,), and y shape (n,) or (n, columns), but they have shapes "
            f"{sites.shape}, {given.shape} and {data.shape}"
        )
    return sites, data, given
