"""The columns that each kind of term adds to the border, as functions of its variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._additive.basis import Basis, basis_on, place_knots
from jaxspline._additive.formula import Block, Variable
from jaxspline._backend.plan import Plan
from jaxspline._curves.pieces import evaluate
from jaxspline._series.sites import as_scale, is_scale


class LinearColumn(NamedTuple):
    """A covariate, moved onto [0, 1], so that neither its offset nor its size costs digits."""

    least: Array
    span: Array

    def at(self, values: Array) -> Array:
        return ((values - self.least) / self.span)[None]


class StepColumn(NamedTuple):
    """The indicator of a step. Its variable is measured from the step."""

    def at(self, values: Array) -> Array:
        return (values >= 0).astype(values.dtype)[None]


class LevelColumns(NamedTuple):
    """An indicator of each level after the first."""

    levels: Array

    def at(self, values: Array) -> Array:
        return (values[None] == self.levels[:, None]).astype(values.dtype)


class SmoothColumns(NamedTuple):
    """The curves of a basis. They are not centred, since the first smooth holds the intercept."""

    basis: Basis
    plan: Plan

    def at(self, values: Array, nu: int = 0) -> Array:
        curves = self.basis.curves

        def one_curve(derivatives: tuple[Array, ...]) -> Array:
            pieces = curves._replace(derivatives=derivatives)
            return evaluate(nu, 2, "natural", self.plan, pieces, values)

        return jax.vmap(one_curve)(curves.derivatives)


Columns = LinearColumn | StepColumn | LevelColumns | SmoothColumns


def columns_of(plan: Plan, block: Block, variable: Variable, observed: Array) -> Columns:
    """`observed` marks the rows of the variable that are used in the fit."""
    values = variable.values
    if block.kind == "levels":
        return LevelColumns(jnp.arange(1, block.size, dtype=values.dtype))
    if block.kind == "step":
        return StepColumn()
    if block.kind == "linear":
        fixed = lax.stop_gradient(values)
        least = jnp.nan_to_num(fixed.min(where=observed, initial=jnp.inf), posinf=0, neginf=0)
        return LinearColumn(least, as_scale(fixed.max(where=observed, initial=-jnp.inf) - least))
    cycle = variable.cycle
    if cycle is not None:
        cycle = jnp.where(is_scale(cycle), cycle, 1)
    return SmoothColumns(basis_on(place_knots(block.size, variable, observed, cycle)), plan)
