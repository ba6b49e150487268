"""Tell rows that were recorded twice from true replicates, whose noise is their own.

A repeat promises a criterion that there is no noise, and so draws it to interpolation.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.arithmetic import reciprocal
from jaxspline._batching.reductions import SUM, Terms
from jaxspline._selection.space import CLOSE, typical_step
from jaxspline._series.series import Series


def repeated_rows(series: Series) -> Array:
    """The later rows at or close to a site, if all such rows agree far better than the noise."""
    reductions, observed = series.plan.reductions, series.observed
    step, y, weight = lax.stop_gradient((series.steps, series.y, series.weights))
    earlier_y, earlier_weight = reductions.latest(observed, (y, weight), (0, 0))
    change, follows = y - earlier_y, observed & (earlier_weight > 0)
    is_close = follows & (step <= CLOSE * jnp.exp(typical_step(series)[0]))
    is_wide = follows & ~is_close
    earlier = reductions.latest(is_wide, (step, change), (0, 0))

    def terms(is_close: Array, is_wide: Array, weight: Array, *steps: Array) -> Terms:
        """The noise shows in how far each y is from the line through its neighbours."""
        step, change, earlier_step, earlier_change = steps
        has_line = is_wide & (earlier_step > 0)
        share = earlier_step * reciprocal(step + earlier_step)
        miss = share * change - (1 - share) * earlier_change
        return {
            "close": (SUM, is_close.astype(jnp.int32)),
            "scatter": (SUM, jnp.where(is_close, weight * change**2 / 2, 0)),
            "lines": (SUM, has_line.astype(jnp.int32)),
            "noise": (SUM, jnp.where(has_line, weight * miss**2 / 1.5, 0)),
        }

    sums = reductions.summarise(terms, is_close, is_wide, earlier_weight, step, change, *earlier)
    close, lines = (sums[name].astype(y.dtype) for name in ("close", "lines"))
    # True replicates agree this well in one case of twelve if there is one, and seldom if there are
    # more. Where they are the rule, the lines may miss by signal alone, so ask for much more.
    ratio = jnp.where(3 * close < series.count, jnp.clip(close**2 / 250, 0.01, 0.05), 1e-6)
    return is_close & (sums["scatter"] * lines < ratio * close * sums["noise"])
