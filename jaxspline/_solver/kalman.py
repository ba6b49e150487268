"""A Kalman filter for the cubic spline, which gives the sums that a search for lam needs.

The spline is the posterior mean of an integrated Brownian motion that is observed with noise
(Wecker and Ansley, 1983). Filtering that model takes half the arithmetic of the factor's rotations.
It gives no curve, so the fit itself never comes from here.

The covariance of the value and the slope is kept in Bierman's (1977) factored form. Every update of
it adds or multiplies positive numbers, so it loses no digits at a tie or after a long gap.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxspline._solver.arithmetic import RunningSum, invert, total
from jaxspline._solver.links import Scan

_Carried = TypeVar("_Carried")
_Summands = list[Array]
_Sums = list[RunningSum]


class Forecast(NamedTuple):
    """What the observations so far say about the value f and the slope g at one site.

    f has the given mean and variance. Given f, g has the mean `intercept + regression * f`, and the
    variance `slope_variance`. An observation of f changes none of those last three numbers.
    """

    mean: Array
    variance: Array
    intercept: Array
    regression: Array
    slope_variance: Array

    def observe(self, weight: Array, y: Array, noise: Array | float) -> tuple["Forecast", Array]:
        """Take in y, whose variance is noise / weight. Also returns its squared innovation."""
        inverse = invert(noise + weight * self.variance)
        kept = noise * inverse
        error = y - self.mean
        seen = self._replace(mean=y - kept * error, variance=kept * self.variance)
        return seen, weight * inverse * error * error

    def advance(self, gap: Array, compliance: Array) -> "Forecast":
        """Cross an interval in which 1 / lam is `compliance`."""
        # Bending adds these three to the variance of g, the covariance, and the variance of f.
        bend_in_slope = compliance * gap
        bend_in_both = bend_in_slope * (gap / 2)
        bend_in_value = bend_in_both * (gap * (2 / 3))

        # Along the tangent, the next f is (1 + lever) f, plus the gap times the rest of the slope.
        lever = gap * self.regression
        carried = self.variance * (1 + lever)
        from_slope = gap * self.slope_variance
        variance = carried * (1 + lever) + gap * from_slope + bend_in_value
        inverse = invert(variance)
        new_covariance = from_slope + bend_in_both

        # The variance of g given f is the determinant of the covariance over the variance of f.
        crossed = carried + (self.variance * lever * lever + gap * from_slope) / 3
        slope_variance = self.slope_variance * (self.variance * inverse)
        slope_variance += bend_in_slope * ((crossed + bend_in_value / 4) * inverse)

        # This is g less the new regression times the new f, with the large terms cancelled by hand.
        intercept = self.intercept * ((carried - bend_in_value / 2) * inverse)
        pull = new_covariance + self.regression * (bend_in_value / 2)
        intercept -= self.mean * (pull * inverse)
        return Forecast(
            mean=self.mean + gap * (self.intercept + self.regression * self.mean),
            variance=variance,
            intercept=intercept,
            regression=(carried * self.regression + new_covariance) * inverse,
            slope_variance=slope_variance,
        )


_Moved = tuple[Forecast, Array]  # the next forecast, and the cost of the site that was passed
_Pair = tuple[Forecast, Forecast]  # a forecast and its derivative


class Observation(NamedTuple):
    """A site and the interval to its right: one of them, or all of them as arrays."""

    weight: Array
    y: Array  # 0 at a missing point
    gap: Array
    softness: Array | None  # 1 / roughness

    def dealt(self, count: int) -> list["Observation"]:
        """Deal the sites out in turn to so many strands. Empty sites make their lengths equal."""
        whole = jax.tree.map(lambda array: jnp.pad(array, (0, -len(array) % count)), self)
        return [jax.tree.map(itemgetter(slice(k, None, count)), whole) for k in range(count)]


class Filter(NamedTuple):
    """One series at one lam. Lengths are in units of the span of its observed sites."""

    scan: Scan
    strands: list[Observation]  # each step of the loop takes the next site of each
    per_span: Array  # multiplies the gaps
    compliance: Array  # 1 / lam

    def likelihood(self) -> list[Array]:
        """The penalised loss, and the log determinant of REML up to a constant."""

        def step(forecast: Forecast, site: Observation) -> tuple[Forecast, list[Array]]:
            moved, cost = self._step(forecast, site, 1.0)
            return moved, [cost, jnp.log(1 + site.weight * forecast.variance)]

        # The first two observations each add about log(vague). A start below 0 keeps the sum small.
        start = self._start()
        return self._add_up(step, start, [start.mean, -2 * jnp.log(start.variance)])

    def residuals(self) -> list[Array]:
        """sum(w r^2) and n - df. Both keep their relative accuracy down to interpolation."""

        def terms(
            site: Observation, forecast: Forecast, change: Forecast, cost: Array
        ) -> _Summands:
            free = (1 + site.weight * change.variance) * invert(1 + site.weight * forecast.variance)
            return [-cost, jnp.where(site.weight > 0, free, 0)]

        return self._add_up_changes(terms, 2)

    def df(self) -> Array:
        """Summed by itself, so that it is accurate where it is small beside n."""

        def terms(site: Observation, forecast: Forecast, change: Forecast, _: Array) -> _Summands:
            inverse = invert(1 + site.weight * forecast.variance)
            return [site.weight * (forecast.variance - change.variance) * inverse]

        return self._add_up_changes(terms, 1)[0]

    def _add_up_changes(
        self, terms: Callable[[Observation, Forecast, Forecast, Array], _Summands], count: int
    ) -> _Summands:
        """Sum terms of each site, its forecast, and the derivatives of that and of its cost.

        The derivatives are in the logarithm of the noise. That of the penalised loss is
        -sum(w r^2), and that of the log determinant is n - df.
        """

        def step(state: _Pair, site: Observation) -> tuple[_Pair, _Summands]:
            forecast, change = state
            one = jnp.ones_like(site.weight)
            (moved, _), (moved_change, cost_change) = jax.jvp(
                lambda forecast, noise: self._step(forecast, site, noise),
                (forecast, one),
                (change, one),
            )
            return (moved, moved_change), terms(site, forecast, change, cost_change)

        start = self._start()
        return self._add_up(
            step, (start, jax.tree.map(jnp.zeros_like, start)), [start.mean] * count
        )

    def _vague(self) -> float:
        """A variance that stands in for infinity, and leaves some room below overflow."""
        return 2.0 ** int(0.9 * jnp.finfo(self.compliance.dtype).maxexp)

    def _start(self) -> Forecast:
        zero = jnp.zeros_like(self.compliance)
        return Forecast(zero, zero + self._vague(), zero, zero, zero + self._vague() / 4)

    def _step(self, forecast: Forecast, site: Observation, noise: Array | float) -> _Moved:
        seen, cost = forecast.observe(site.weight, site.y, noise)
        # The filter waits for the first observation, however far away that is.
        gap = jnp.where(seen.variance < self._vague(), site.gap * self.per_span, 0)
        compliance = self.compliance if site.softness is None else self.compliance * site.softness
        return seen.advance(gap, compliance), cost

    def _add_up(
        self,
        step: Callable[[_Carried, Observation], tuple[_Carried, _Summands]],
        start: _Carried,
        first_terms: _Summands,
    ) -> _Summands:
        def add(
            carry: tuple[_Carried, _Sums], sites: list[Observation]
        ) -> tuple[tuple[_Carried, _Sums], None]:
            state, sums = carry
            rows = []
            for site in sites:
                state, terms = step(state, site)
                rows.append(terms)
            columns = zip(*rows, strict=True)
            sums = [old.add(total(new)) for old, new in zip(sums, columns, strict=True)]
            return (state, sums), None

        sums = [RunningSum(term, jnp.zeros_like(term)) for term in first_terms]
        (_, sums), _ = self.scan(add, (start, sums), self.strands)
        return [running.total for running in sums]
