"""`Compound` gives the plain function's numbers, by a rule that `lax.reduce` allows."""

import itertools
import re
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspline as js
from jaxspline._backend.compound import Compound, join, trace_flat

A, B = np.random.default_rng(0).normal(size=(2, 5, 33))


def function(a, b):
    return jnp.exp(a) / (1 + b * b), a > b, jnp.where(a > 0, jnp.sin(b), jnp.inf), 2.0 + 0 * b


@pytest.mark.parametrize("forward_derivatives", [0, 1])
def test_values_and_derivatives_equal_the_plain_functions(forward_derivatives):
    def results(function):
        def total(a, b):
            return jnp.sum(function(a, b)[0] ** 2)

        found = jax.vmap(function)(A, B), jax.jvp(total, (A, B), (B, A))
        return found, None if forward_derivatives else jax.grad(total, (0, 1))(A, B)

    wrapped = Compound(150, forward_derivatives)(function)
    found, expected = (jax.jit(partial(results, f))() for f in (wrapped, function))
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-13)


def test_the_rule_is_a_commutative_monoid_on_all_that_a_reduction_can_reach():
    arguments = jnp.asarray(0.3), jnp.asarray(-1.2)
    rule, results = partial(join, trace_flat(function, *arguments)[0]), function(*arguments)
    blank = tuple(map(jnp.zeros_like, (jnp.int32(0), *arguments, *results)))
    whole = [(jnp.int32(copies), *arguments, *results) for copies in range(2, 7)]
    values = [blank, (jnp.int32(1), *arguments, *blank[3:]), *whole]
    for a, b, c in itertools.product(values[:3], repeat=3):
        expected = values[a[0] + b[0] + c[0]]
        for found in (
            reduce(rule, (a, b, c)),
            rule(a, rule(b, c)),
            rule(rule(c, blank), rule(b, a)),
        ):
            np.testing.assert_allclose(np.array(found, float), np.array(expected, float), 1e-15)


def test_a_compound_operation_calls_no_function():
    """XLA crashes on an unused reduction whose rule holds a call."""
    x, y = jax.ShapeDtypeStruct((30,), float), jax.ShapeDtypeStruct((32, 30), float)
    text = jax.jit(lambda x, y: js.fit(x, y, degree=5)).lower(x, y).as_text()
    rules = re.findall(r"reducer\(.*?stablehlo\.return", text, re.DOTALL)
    assert rules and not any("call @" in rule for rule in rules)
