"""The scores that a fit reports, in the caller's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._series import scores
from jaxspline._series.grid import Grid
from jaxspline._series.observations import Observations
from jaxspline._series.smoother import Smoother


class Statistics(NamedTuple):
    log_lam: Array
    df: Array
    gcv: Array
    cv: Array
    reml: Array
    noise_variance: Array


def mean_loss(grid: Grid, y: Observations, totals: scores.Totals) -> Array:
    scale = y.scale * jnp.exp(grid.log_heaviest / 2)
    return totals.loss / jnp.maximum(totals.n, 1) * scale * scale


def statistics_of(smoother: Smoother, y: Observations, diagnostics: tuple) -> Statistics:
    grid = smoother.grid
    gcv, cv, reml = (
        scores.totals(name, grid, smoother.unit, diagnostics) for name in ("gcv", "cv", "reml")
    )
    score = mean_loss(grid, y, gcv)
    log_loss = scores.safe_log(reml.loss) + grid.log_loss_scale(y)
    log_det = reml.log_det - scores.log_det_of_polynomials(grid)
    return Statistics(
        log_lam=smoother.log_lam,
        df=gcv.df,
        gcv=score,
        cv=mean_loss(grid, y, cv),
        reml=(grid.count - grid.order) * log_loss + log_det,
        noise_variance=score * (gcv.slack / jnp.maximum(grid.count, 1)),
    )
