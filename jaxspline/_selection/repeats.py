"""Rows that were recorded twice promise a criterion that there is no noise, and so draw it to
interpolation. True replicates have noise of their own, and count in full.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.reductions import ANY, SUM, Terms
from jaxspline._series.series import Series
from jaxspline._solver.arithmetic import reciprocal

# A row is a near copy within these shares of the mean spacing, and of the mean change in y.
_NEAR_X, _NEAR_Y = 1e-4, 0.1
_RARE = 1e-4  # about the share of series, on random x, in which two rows are so near by chance


def repeated_rows(series: Series) -> Array:
    """If most sites with several rows hold only copies of one: the later rows of those sites."""
    reductions, observed, count = series.plan.reductions, series.observed, series.count
    steps, y, weights = lax.stop_gradient((series.steps, series.y, series.weights))
    earlier, earlier_weights = reductions.latest(observed, (y, weights), (0, 0))
    follows, steps = observed & (earlier_weights > 0), steps * jnp.exp(-series.log_spacing)
    is_near, change = follows & (steps <= _NEAR_X), jnp.where(follows, abs(y - earlier), 0)
    total = reductions.summarise(lambda change: {"sum": (SUM, change)}, change)["sum"]
    relative_change = change * count * reciprocal(total)
    is_apart = is_near & (steps > 0) & (relative_change > _NEAR_Y)
    is_other = (change > 4 * series.eps * (1 + abs(y))) | (weights != earlier_weights)

    is_later = is_near & ~is_apart
    is_first, differs = observed & ~is_later, is_later & (steps == 0) & is_other
    differed, will_differ = (
        reductions.latest(is_first | differs, differs, False, reverse) for reverse in (False, True)
    )
    repeats = is_later & ~(differed | differs | will_differ)
    has_a_vote = is_apart | is_later & reductions.latest(observed, is_first, False)

    def terms(has_a_vote: Array, repeats: Array, chance: Array) -> Terms:
        votes = jnp.where(repeats, 1, -1).astype(jnp.int32) * has_a_vote.astype(jnp.int32)
        return {"lead": (SUM, votes), "no accident": (ANY, repeats & (chance <= _RARE))}

    found = reductions.summarise(terms, has_a_vote, repeats, count * steps * relative_change)
    accidents = jnp.where(found["no accident"], 0, 1 + 10 * _NEAR_X * count)
    return repeats & (found["lead"].astype(accidents.dtype) > accidents)
