"""Pictures, on matplotlib. Each function draws on `ax`, or on a new figure, and returns it."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

import jaxspline as js
from jaxspline._extras import require
from jaxspline._inputs import options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["criterion", "fit", "frequency_response", "lorenz"]

_Index = int | tuple[int, ...]


def fit(
    spline: js.Spline,
    *,
    nu: int = 0,
    band: float | None = 0.95,
    data: bool = True,
    index: _Index = (),
    ax: "Axes | None" = None,
    **line: Any,
) -> "Axes":
    """The data, the curve and its band; or a derivative.

    Args:
        spline: A fit.
        nu: The derivative to draw. Those from m on have no band.
        band: The band's coverage, or None for no band.
        data: Whether to draw the observations, if `nu` is 0.
        index: Which series of a batch to draw.
        ax: The axes to draw on.
        **line: For matplotlib's `plot`.
    """
    if band is not None and not 0 < band < 1:
        raise ValueError(f"band is a probability between 0 and 1, or None, not {band}")
    ax, spline = _axes(ax), _one_series(spline, index)
    x, y, observed = _observations(spline)
    t = _as_given(
        spline, np.linspace(x[observed].min(), x[observed].max(), max(512, min(2 * len(x), 8192)))
    )
    if data and nu == 0:
        ax.plot(_as_given(spline, x[observed]), y[observed], ".", color="0.55", markersize=4)
    curve = np.asarray(spline(t, nu))
    (drawn,) = ax.plot(t, curve, **line)
    if band is not None and 2 * nu < spline.degree:
        half = NormalDist().inv_cdf((1 + band) / 2) * np.asarray(spline.std(t, nu))
        ax.fill_between(
            t, curve - half, curve + half, color=drawn.get_color(), alpha=0.2, linewidth=0
        )
    ax.set(xlabel="x", ylabel=f"derivative {nu} of y" if nu else "y")
    return ax


def criterion(
    spline: js.Spline,
    criterion: Literal["gcv", "cv", "reml", "mse"] = "gcv",
    *,
    against: Literal["lam", "df"] = "lam",
    lam: ArrayLike | None = None,
    noise_variance: float | None = None,
    index: _Index = (),
    ax: "Axes | None" = None,
    **line: Any,
) -> "Axes":
    """A criterion's score on the data of a fit, with the fit's own lam marked.

    Args:
        spline: A fit.
        criterion: The score to draw.
        against: What the horizontal axis shows.
        lam: Where to score. By default, from near interpolation to near the polynomial.
        noise_variance: For `"mse"`.
        index: Which series of a batch to draw.
        ax: The axes to draw on.
        **line: For matplotlib's `plot`.
    """
    options.one_of(criterion, "criterion", ("gcv", "cv", "reml", "mse"))
    options.one_of(against, "against", ("lam", "df"))
    if criterion == "mse" and noise_variance is None:
        raise ValueError("criterion='mse' needs noise_variance")
    ax, spline = _axes(ax), _one_series(spline, index)
    _, y, observed = _observations(spline)
    x, weights, roughness, _ = spline._design

    def refit(count: int, **smoothness: Any) -> js.Spline:
        copies = np.tile(y, (count, 1))
        return js.fit(
            x, copies, weights=weights, roughness=roughness, degree=spline.degree, **smoothness
        )

    def score(fitted: js.Spline) -> np.ndarray:
        if criterion != "mse":
            return np.asarray(getattr(fitted, criterion))
        share = np.asarray(fitted.df) / observed.sum()
        return np.asarray(fitted.noise_variance) * (1 - share) + noise_variance * (2 * share - 1)

    if lam is None:
        least, most = (spline.degree + 1) // 2, len(np.unique(np.asarray(x)[observed]))
        ends = refit(2, df=[most - 0.1 * (most - least), least + 1e-3 * min(most - least, 10)])
        own = [spline.log_lam - 1, spline.log_lam + 1] if np.isfinite(spline.log_lam) else []
        limits = np.array([*ends.log_lam, *own], float)
        lam = np.exp(np.linspace(limits.min(), limits.max(), 128))
    curve = refit(np.size(lam), lam=np.ravel(lam))
    positions = np.asarray(getattr(curve, against))
    (drawn,) = ax.plot(positions, score(curve), **line)
    chosen = float(getattr(spline, against))
    mark = chosen if 0 < chosen < np.inf else np.clip(chosen, positions.min(), positions.max())
    label = f"lam = {float(spline.lam):.3g}, df = {float(spline.df):.3g}"
    ax.plot(mark, score(spline), "o", color=drawn.get_color(), label=label)
    ax.set(xscale="log", xlabel=against, ylabel=criterion.upper())
    ax.legend()
    return ax


def frequency_response(
    lam: ArrayLike, *, degree: int = 3, spacing: float = 1.0, ax: "Axes | None" = None, **line: Any
) -> "Axes":
    """The share of amplitude kept at each frequency on an even grid: one curve for each lam."""
    ax, values = _axes(ax), np.ravel(lam).astype(float)
    stiffest = values.max(where=np.isfinite(values), initial=spacing**degree)
    cutoff = (spacing / stiffest) ** (1 / (degree + 1)) / (2 * np.pi)
    frequency = np.geomspace(cutoff / 10, 0.5 / spacing, 400)
    for value in values:
        response = js.frequency_response(frequency, lam=value, degree=degree, spacing=spacing)
        ax.plot(frequency, response, **{"label": f"lam = {value:.3g}", **line})
    ax.set(xscale="log", xlabel="frequency (cycles per unit of x)", ylabel="amplitude kept")
    ax.legend()
    return ax


def lorenz(
    values: ArrayLike, *, weights: ArrayLike | None = None, ax: "Axes | None" = None, **line: Any
) -> "Axes":
    """The Lorenz curve of one series. The shaded area is half the Gini coefficient."""
    population, total = map(np.asarray, js.lorenz(values, weights=weights))
    if total.ndim != 1:
        raise ValueError(f"values must be one series, but it has shape {np.shape(values)}")
    ax, label = _axes(ax), f"Gini = {float(js.gini(values, weights=weights)):.3f}"
    ax.plot([0, 1], [0, 1], color="0.55", linestyle="--")
    (drawn,) = ax.plot(population, total, **{"label": label, **line})
    ax.fill_between(population, total, population, color=drawn.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="share of the population", ylabel="share of the total", aspect="equal")
    ax.legend(loc="upper left")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    return require("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def _one_series(spline: js.Spline, index: _Index) -> js.Spline:
    batch, index = spline.df.shape, index if isinstance(index, tuple) else (index,)
    if len(index) != len(batch):
        raise ValueError(
            f"the fit has batch shape {batch}; pick one series with index=, not {index}"
        )
    one = jax.tree.map(lambda a: np.broadcast_to(a, batch + a.shape[len(batch) :])[index], spline)
    if np.isnan(one.df):
        raise ValueError(
            f"there is no curve to draw: the status is {js.Status(int(one.status)).name}"
        )
    return one


def _observations(spline: js.Spline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x from its origin, y, and which points were used."""
    return (
        np.asarray(spline._design.x, float),
        np.asarray(spline._y),
        np.asarray(spline.leverage) > 0,
    )


def _as_given(spline: js.Spline, local: np.ndarray) -> np.ndarray:
    frame = spline._curve._frame
    x = local + sum(float(part) for part in frame.origin)
    return np.round(x * 1e6).astype(f"{frame.time_kind}8[us]") if frame.time_kind else x
