"""How many standard errors a band needs, when the noise variance is itself an estimate.

With v degrees of freedom, let I(u) be the integral from 0 to u of (1 + c^2 / (v cos^2))^(-v / 2).
Student's |t| exceeds c with the chance 2 I(pi / 2) / pi, by Craig's formula. Of two whose
correlation is cos(angle), only the second does with a chance of at most 2 I(angle / 2) / pi. The
sum of those along the points is Hunter's bound on the chance that any does. For a smooth curve it
is nearly exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspline._numerics.implicit import as_root
from jaxspline._numerics.logs import floored_log

_NEWTON_STEPS = 20


class _Band(NamedTuple):
    coverage: Array
    freedom: Array
    angles: Array | None


def critical_value(coverage: Array, freedom: Array, angles: Array | None = None) -> Array:
    """For one point; or for all of a row of them, with these angles between neighbours."""
    band = _Band(coverage, freedom, angles)

    def step(_: Array, log_c: Array) -> Array:
        value, slope = jax.jvp(partial(_surplus, band), (log_c,), (jnp.ones_like(log_c),))
        return lax.stop_gradient(log_c - jnp.clip(value / jnp.maximum(slope, 1e-6), -1, 1))

    found = lax.fori_loop(0, _NEWTON_STEPS, step, jnp.ones_like(freedom))
    return jnp.exp(as_root(_surplus, band, found))


def _surplus(band: _Band, log_c: Array) -> Array:
    """The logarithm of the allowed chance of a miss over the actual one."""
    ratio = jnp.exp(2 * log_c) / band.freedom

    def integral(ends: Array, count: int) -> Array:
        """The sum of I(u) over these ends u, by Gauss's rule on so many nodes."""
        nodes, shares = (a.astype(ends.dtype)[None] for a in np.polynomial.legendre.leggauss(count))
        cosines = jnp.cos(ends[:, None] * (nodes + 1) / 2)
        heights = jnp.exp(-band.freedom / 2 * jnp.log1p(ratio / cosines**2))
        return jnp.sum(ends[:, None] * shares / 2 * heights)

    chance = integral(jnp.full(1, np.pi / 2, ratio.dtype), 64)
    if band.angles is not None:
        chance += integral(band.angles / 2, 8)
    return jnp.log1p(-band.coverage) - floored_log(2 / np.pi * chance)
