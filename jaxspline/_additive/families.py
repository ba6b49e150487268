"""The distributions of y, each with its link. Every quantity is that of a row of weight 1."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._numerics.logs import AnyArray, namespace


class Scoring(NamedTuple):
    """Derivatives of the log-likelihood in the linear predictor, at a dispersion of 1."""

    score: Array
    expected: Array  # minus the second derivative, averaged over y: Fisher's information
    observed: Array  # minus the second derivative itself


@dataclass(frozen=True)
class Family:
    """Gaussian data, with the identity as the link. The other families override these methods."""

    has_dispersion: bool  # to be estimated; otherwise it is 1

    is_gaussian: ClassVar[bool] = True
    is_canonical: ClassVar[bool] = True  # the observed information equals the expected
    has_theta: ClassVar[bool] = False
    link_name: ClassVar[str] = "identity"
    rule: ClassVar[str] = "must be finite"  # for y, in the words of an error

    def allows(self, y: AnyArray) -> AnyArray:
        return namespace(y).isfinite(y)

    def mean(self, link: AnyArray) -> AnyArray:
        return link

    def slope_of_mean(self, link: AnyArray) -> AnyArray:
        return namespace(link).ones_like(link)

    def start(self, y: Array, mean_y: Array) -> Array:
        """The link of y itself, moved inside the range of the mean."""
        return y

    def events(self, y: Array) -> Array | None:
        """If y counts events, their number; for proportions, that of the rarer outcome."""
        return None

    def scoring(self, y: Array, link: Array, theta: Array | None) -> Scoring:
        return Scoring(y - link, jnp.ones_like(y), jnp.ones_like(y))

    def deviance(self, y: Array, link: Array, theta: Array | None) -> Array:
        return (y - link) ** 2


class _Poisson(Family):
    is_gaussian = False
    link_name = "log"
    rule = "must not be negative"

    def allows(self, y: AnyArray) -> AnyArray:
        return (y >= 0) & (y < math.inf)

    def mean(self, link: AnyArray) -> AnyArray:
        return namespace(link).exp(link)

    def slope_of_mean(self, link: AnyArray) -> AnyArray:
        return self.mean(link)

    def start(self, y: Array, mean_y: Array) -> Array:
        return jnp.log(y + 0.1 * jnp.where(mean_y > 0, jnp.minimum(mean_y, 1), 1))

    def events(self, y: Array) -> Array | None:
        return y

    def scoring(self, y: Array, link: Array, theta: Array | None) -> Scoring:
        mean = jnp.exp(_in_range(link))
        return Scoring(y - mean, mean, mean)

    def deviance(self, y: Array, link: Array, theta: Array | None) -> Array:
        return 2 * _divergence(y, jnp.exp(_in_range(link)))


class _Overdispersed(_Poisson):
    """The negative binomial, whose variance is mean + mean^2 / theta."""

    is_canonical = False
    has_theta = True

    def scoring(self, y: Array, link: Array, theta: Array | None) -> Scoring:
        assert theta is not None
        mean = jnp.exp(_in_range(link))
        poisson_share = theta / (theta + mean)  # of the variance
        expected = mean * poisson_share
        observed = expected * ((theta + y) / (theta + mean))
        return Scoring((y - mean) * poisson_share, expected, observed)

    def deviance(self, y: Array, link: Array, theta: Array | None) -> Array:
        assert theta is not None
        mean = jnp.exp(_in_range(link))
        return 2 * (_divergence(y, mean) - _divergence(y + theta, mean + theta))


class _Gamma(_Poisson):
    is_canonical = False
    rule = "must be positive"

    def allows(self, y: AnyArray) -> AnyArray:
        return (y > 0) & (y < math.inf)

    def start(self, y: Array, mean_y: Array) -> Array:
        return jnp.log(y)

    def events(self, y: Array) -> Array | None:
        return None

    def scoring(self, y: Array, link: Array, theta: Array | None) -> Scoring:
        ratio = jnp.exp(_in_range(jnp.log(y) - link))
        return Scoring(ratio - 1, jnp.ones_like(y), ratio)

    def deviance(self, y: Array, link: Array, theta: Array | None) -> Array:
        log_ratio = jnp.log(y) - link
        return 2 * (jnp.expm1(log_ratio) - log_ratio)


class _Binomial(Family):
    is_gaussian = False
    link_name = "logit"
    rule = "must be a proportion, from 0 to 1, with the trials as the weights"

    def allows(self, y: AnyArray) -> AnyArray:
        return (y >= 0) & (y <= 1)

    def mean(self, link: AnyArray) -> AnyArray:
        xp = namespace(link)
        return xp.exp(-xp.logaddexp(0, -link))

    def slope_of_mean(self, link: AnyArray) -> AnyArray:
        return self.mean(link) * self.mean(-link)

    def start(self, y: Array, mean_y: Array) -> Array:
        # Move y towards its mean, and not towards a half, so that rare events start rare.
        towards = jnp.clip(mean_y, 1e-6, 1 - 1e-6)
        return jnp.log(y + towards) - jnp.log((1 - y) + (1 - towards))

    def events(self, y: Array) -> Array | None:
        return jnp.minimum(y, 1 - y)

    def scoring(self, y: Array, link: Array, theta: Array | None) -> Scoring:
        success, failure = _chances(link)
        variance = success * failure
        return Scoring(y * failure - (1 - y) * success, variance, variance)

    def deviance(self, y: Array, link: Array, theta: Array | None) -> Array:
        success, failure = _chances(link)
        return 2 * (_divergence(y, success) + _divergence(1 - y, failure))


FAMILIES = {
    "gaussian": Family(has_dispersion=True),
    "poisson": _Poisson(has_dispersion=False),
    "quasipoisson": _Poisson(has_dispersion=True),
    "binomial": _Binomial(has_dispersion=False),
    "quasibinomial": _Binomial(has_dispersion=True),
    "gamma": _Gamma(has_dispersion=True),
    "negative binomial": _Overdispersed(has_dispersion=False),
}


def _in_range(link: Array) -> Array:
    """Clip the link, so that no working weight overflows, or vanishes beside the others."""
    limit = 0.55 * math.log(jnp.finfo(link.dtype).max)
    return jnp.clip(link, -limit, limit)


def _chances(link: Array) -> tuple[Array, Array]:
    """Of a success and of a failure. Neither is found by subtraction, which would round it to 0."""
    link = _in_range(link)
    return jax.nn.sigmoid(link), jax.nn.sigmoid(-link)


def _divergence(a: Array, b: Array) -> Array:
    """a log(a / b) - a + b, for a >= 0 and b > 0. It stays accurate where a is close to b."""
    is_close = abs(a - b) < b / 2
    close = jnp.log1p(jnp.where(is_close, a - b, 0) / b)
    apart = jnp.log(jnp.where(a > 0, a, b)) - jnp.log(b)
    return a * jnp.where(is_close, close, apart) - (a - b)
