"""Losses other than squared error. Each is a pytree, so its numbers may be traced."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline._robust import scales
from jaxspline._robust.sample import Estimate, Sample
from jaxspline._robust.suspects import Screening

_HUBERS_K = 1.345  # 95% as efficient as squared error, if the noise is normal


@dataclass(frozen=True)
class Loss(ABC):
    """All that the estimator asks of a loss. Only `_factor` has no default.

    A loss is a frozen dataclass. Each field is a positive number, or one for each series. A field
    whose default is None may stay None.
    """

    _upper_limit: ClassVar[float] = math.inf  # each field lies below this
    _needs_stated_lam: ClassVar[bool] = False

    @abstractmethod
    def _factor(self, u: Array) -> Array:
        """The factor on the weight of each point whose error is u scales."""

    def _first_curve(self, sample: Sample) -> Array:
        """Where the iteration starts: a flat curve."""
        return jnp.full_like(sample.y, sample.series.centre)

    def _scale(self, sample: Sample, screening: Screening | None) -> scales.Scale:
        """The scale of the errors. `screening` may be that of an earlier one."""
        return scales.MScale(sample)

    def _tolerance(self, sample: Sample) -> float:
        """The iteration ends when the curve moves by less than this many scales."""
        return 100 * sample.series.eps**0.7

    def _variance_inflation(
        self, sample: Sample, estimate: Estimate, factors: Array, slope: Array
    ) -> Array | None:
        """The factor that takes the noise variance of the last weighted fit to Huber's.

        His is sum(psi^2) / (n - df) * mean(factor) / mean(psi')^2, which no outlier can raise far.
        Here psi(u) = u factor(u), and `slope` is mean(psi').
        """
        observed = sample.series.observed
        errors = sample.errors(estimate) * jnp.exp(-estimate.log_scale)
        pulls = jnp.sum((factors * errors) ** 2)
        squares = jnp.sum(factors * errors * errors)
        total = jnp.where(observed, factors, 0).sum()
        kept = jnp.sum(observed & (factors > 0), dtype=factors.dtype)
        has_errors = squares > math.sqrt(jnp.finfo(squares.dtype).tiny)
        share = jnp.where(has_errors, pulls / jnp.where(has_errors, squares, 1), 1)
        return share * kept * total / (slope * jnp.maximum(sample.series.count, 1)) ** 2

    @property
    def _screens_outliers(self) -> bool:
        """Whether its scale is a `LocalScale`. Then lam is chosen by REML, by default."""
        return False

    @property
    def _rejects_beyond(self) -> ArrayLike | None:
        """The u at which a point counts as rejected, if rejecting too many is a breakdown."""
        return None

    @property
    def _convex_start(self) -> "Loss | None":
        """A convex loss that stands in for this one until the last phase, if it needs one."""
        return None

    @property
    def _lam_chosen_by(self) -> "Loss | None":
        """Another loss whose fit chooses lam, if the fit with this one should not."""
        return None

    def _warning_if_lam_is_chosen(self) -> str | None:
        """Why a criterion may choose badly under this loss, if it may."""
        return None


class _OutlierLoss(Loss):
    """Squared error near the curve, and less beyond `k` scales. The scale may be stated."""

    k: ArrayLike
    scale: ArrayLike | None

    def _scale(self, sample: Sample, screening: Screening | None) -> scales.Scale:
        if self.scale is None:
            return scales.LocalScale(sample, screening)
        return scales.StatedScale(sample, jnp.log(jnp.asarray(self.scale)))

    def _tolerance(self, sample: Sample) -> float:
        if self.scale is None:
            return super()._tolerance(sample)
        return math.sqrt(sample.series.eps) / 4

    @property
    def _screens_outliers(self) -> bool:
        return self.scale is None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Huber(_OutlierLoss):
    """Squared error up to `k` scales, and linear beyond, so that an outlier's pull is bounded.

    With u = sqrt(w) |y - f| / scale, each weight gets the factor min(1, k / u).

    >>> from jaxspline import smooth
    >>> y = [0.0, 1.0, 2.0, 90.0, 4.0, 5.0, 6.0]
    >>> round(float(smooth(range(7), y, p=0.0, loss=Huber(k=1.0, scale=0.6))[3]), 3)
    3.1

    Attributes:
        k: One value, or one for each series.
        scale: The standard deviation of the noise at weight 1. If None, it is estimated robustly
            for each series, and rises wherever most of the points nearby miss the curve.
    """

    k: ArrayLike = _HUBERS_K
    scale: ArrayLike | None = None

    def _factor(self, u: Array) -> Array:
        k = jnp.asarray(self.k)
        return k / jnp.where(abs(u) > k, abs(u), k)

    @property
    def _rejects_beyond(self) -> ArrayLike | None:
        return Bisquare.k if self.scale is None else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bisquare(_OutlierLoss):
    """Tukey's loss, which is constant beyond `k` scales, so that a gross outlier has no pull.

    With u = sqrt(w) |y - f| / scale, each weight gets the factor (1 - (u / k)^2)^2, or 0 beyond k.
    The fit is the minimum that is reached from Huber's. With a stated scale it keeps Huber's lam.

    Attributes:
        k: One value, or one for each series.
        scale: As for `Huber`.
    """

    k: ArrayLike = 4.685
    scale: ArrayLike | None = None

    def _factor(self, u: Array) -> Array:
        k = jnp.asarray(self.k)
        inside = (1 - (jnp.clip(u, -k, k) / k) ** 2) ** 2
        return jnp.where(abs(u) < k, inside, 0)

    @property
    def _rejects_beyond(self) -> ArrayLike:
        return self.k

    @property
    def _convex_start(self) -> Loss:
        return Huber()

    @property
    def _lam_chosen_by(self) -> Loss | None:
        if self.scale is None:
            return None
        return Huber(jnp.full_like(jnp.asarray(self.scale), _HUBERS_K), self.scale)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expectile(Loss):
    """Squared error times 2 tau above the curve, and 2 (1 - tau) below it.

    A high `tau` follows the upper envelope of the data, and a low one their baseline.

    Attributes:
        tau: Strictly between 0 and 1: one value, or one for each series.
    """

    tau: ArrayLike

    _upper_limit = 1.0

    def _factor(self, u: Array) -> Array:
        tau = jnp.asarray(self.tau)
        return 2 * jnp.where(u > 0, tau, 1 - tau)

    def _scale(self, sample: Sample, screening: Screening | None) -> scales.Scale:
        """The weights depend only on the signs of the errors, so only a criterion needs one."""
        return scales.MScale(sample) if sample.chooses_lam else scales.NoScale(sample)

    def _tolerance(self, sample: Sample) -> float:
        """At a stated lam, the curve stands still once no point changes sides."""
        return math.sqrt(sample.series.eps) / 4 if sample.chooses_lam else 0

    def _variance_inflation(
        self, sample: Sample, estimate: Estimate, factors: Array, slope: Array
    ) -> None:
        """The variance is that of the weighted fit, since no point is taken for an outlier."""

    def _warning_if_lam_is_chosen(self) -> str | None:
        if isinstance(self.tau, np.ndarray) and (abs(self.tau - 0.5) > 0.451).any():
            return (
                "an Expectile beyond 0.05 or 0.95 rests on too few points to choose lam, or to "
                "have error bands; state the smoothness with lam, p, df or period"
            )
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Baseline(Loss):
    """The curve under peaks that only rise, through the middle of the noise between them.

    The scale is that of the errors below the curve, where there are no peaks. With
    u = sqrt(w) (y - f) / scale, each weight gets the factor 1 / (1 + exp((u - 2) / 0.3)). That is
    arPLS, of Baek, Park, Ahn and Choo. It needs a stated smoothness.

    Two things are added. Below u = -6 the factor falls as (6 / u)^2, so a dead pixel has no pull.
    And the scale is never less than the smoother's own bias, so a clean curve is its own baseline.

    >>> import numpy as np
    >>> from jaxspline import smooth
    >>> x = np.arange(100.0)
    >>> y = 1 + 9 * np.exp(-(((x - 50) / 3) ** 2)) + 0.1 * np.sin(x**2)
    >>> round(float(smooth(x, y, lam=1e6, loss=Baseline())[50]), 1)
    1.0
    """

    _needs_stated_lam = True

    def _factor(self, u: Array) -> Array:
        return jax.nn.sigmoid((2 - u) / 0.3) * (6 / jnp.where(u < -6, u, 6)) ** 2

    def _first_curve(self, sample: Sample) -> Array:
        """The data themselves, so that the first step is the plain fit.

        From a flat curve, the high end of a slope would be rejected for good.
        """
        return sample.y

    def _scale(self, sample: Sample, screening: Screening | None) -> scales.Scale:
        return scales.BaselineScale(sample, self._factor)


LOSSES = Huber, Bisquare, Expectile, Baseline
LossName = Literal["huber", "bisquare", "baseline"]
NAMED: dict[str, Loss] = {"huber": Huber(), "bisquare": Bisquare(), "baseline": Baseline()}
