"""Treat the usable series of a batch as one problem, with a block-diagonal hat matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.sharding import pooling_axes
from jaxspline._selection.phases import Range
from jaxspline._selection.space import SearchSpace
from jaxspline._series.scores import Totals
from jaxspline._solver.arithmetic import reciprocal


class Pool:
    """Reductions over the batch, and over the devices of an enclosing `shard_map`."""

    def __init__(self, spaces: SearchSpace) -> None:
        self.spaces = spaces
        self.axes = pooling_axes(spaces.n)
        self.log_scale = self.max(spaces.log_scale)
        self.shares = jnp.exp(jnp.where(spaces.usable, spaces.log_scale - self.log_scale, 0))

    def sum(self, values: Array) -> Array:
        return lax.psum(jnp.where(self.spaces.usable, values, 0).sum(), self.axes)

    def mean(self, values: Array) -> Array:
        return self.sum(values) / jnp.maximum(self.sum(jnp.ones_like(self.spaces.n)), 1)

    def max(self, values: Array) -> Array:
        largest = jnp.where(self.spaces.usable, values, -jnp.inf).max(initial=-jnp.inf)
        return jnp.nan_to_num(lax.pmax(largest, self.axes), neginf=0)

    def space(self) -> SearchSpace:
        each = self.spaces
        ranges = self.spaces.range
        count = self.sum(each.n)
        return SearchSpace(
            range=Range(
                lower=-self.max(-ranges.lower),
                upper=self.max(ranges.upper),
                core_lower=-self.max(-ranges.core_lower),
                core_upper=self.max(ranges.core_upper),
                start=self.mean(ranges.start),
                stride=self.max(ranges.stride),
                noise=self.sum(ranges.noise),
                credible=-self.max(-ranges.credible),
                doubt=self.sum(ranges.doubt),
            ),
            n=count,
            distinct=self.sum(each.distinct),
            least_df=self.sum(each.least_df),
            can_interpolate=self.sum(jnp.where(each.can_interpolate, 0, each.n)) == 0,
            usable=count > 0,
            rounding=self.sum(self.shares * each.rounding),
            log_scale=self.log_scale,
        )

    def totals(self, criterion: str, each: Totals) -> Totals:
        count = self.sum(each.n)
        residual_df = self.sum(each.residual_df)
        shares = self.shares
        if criterion == "gcv":  # each loss was inflated by its own series' residual_df
            shares *= (
                each.residual_df * reciprocal(each.n) * (count * reciprocal(residual_df))
            ) ** 2
        loss = self.sum(shares * each.loss)
        return Totals(count, self.sum(each.df), residual_df, loss, self.sum(each.log_det))
