"""Keep an estimate of the dispersion from collapsing. All of these are in the scaled weights.

A run of zero counts, whose mean is near 0, adds to n but not to Pearson's statistic. Left alone,
that lowers the dispersion, so that REML smooths less, which lowers it further, until the fit
interpolates. Neither guard against that acts unless some count is 0.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._additive.rows import SortedRows
from jaxspline._additive.working import WorkingFit
from jaxspline._solver.arithmetic import reciprocal


def informative_residual_df(rows: SortedRows, fit: WorkingFit) -> Array:
    """n - df, without the rows at whose rate the whole series would not expect one event."""
    event = _one_event(rows, fit)
    if event is None:
        return fit.residual_df
    series = fit.series
    expected_events = series.count * series.weights * reciprocal(event)
    shares = jnp.where(event > 0, jnp.minimum(expected_events, 1), 1)
    complements = fit.found.residual.weight * reciprocal(series.weights)  # 1 - leverage
    return jnp.sum(shares * complements) - fit.df_of_border


def least_dispersion(rows: SortedRows, fit: WorkingFit, pooled: Array | int = 1) -> Array:
    """A count of mean m has a variance of at least m (1 - m), and so a dispersion of 1 - m.

    This is that bound for the row with the least mean, or for a sum of `pooled` such rows.
    """
    event = _one_event(rows, fit)
    least_mean = fit.series.weights.min(where=fit.series.observed, initial=1)
    return jnp.maximum((0 if event is None else event) - pooled * least_mean, 0)


def _one_event(rows: SortedRows, fit: WorkingFit) -> Array | None:
    """The size of one event, on the scale on which a rare event's working weight is its mean.

    It is 1, unless the counts or the weights have a smaller unit. If no count is 0, it is 0.
    """
    events = rows.formula.family.events(rows.y)
    if events is None:
        return None
    series = rows.series
    heaviest = jnp.exp(series.log_heaviest)
    sizes = heaviest * series.weights * events
    smallest = jnp.minimum(sizes.min(where=sizes > 0, initial=1), heaviest)
    has_zeros = jnp.any(series.observed & (events == 0))
    return jnp.where(has_zeros, smallest * jnp.exp(-fit.series.log_heaviest), 0)


def rounding_variance(fit: WorkingFit) -> Array:
    """The noise that rounding alone may leave. It steadies a perfect fit."""
    series = fit.series
    sizes = series.weights * (1 + lax.stop_gradient(fit.link) ** 2)
    return (10 * series.eps) ** 2 * series.mean(sizes)
