"""Data and measures that the tests share. New shapes cost a compilation, so there are few."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def wiggle(n=100):
    """A sine with deterministic noise. At n = 100, GCV gives lam near 1.3e-3 and df near 7."""
    i = np.arange(n)
    return i / (n - 1), np.sin(2 * np.pi * i / (n - 1)) + 0.3 * np.sin(i**2)


def awkward(seed=0, n=30):
    """Unsorted x with a tie, unequal weights and missing y."""
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.uniform(0.3, 1.7, n))
    x[11] = x[10]
    y = np.sin(x / 3) + 0.2 * rng.normal(size=n)
    y[[0, 17, 18]] = np.nan
    order = rng.permutation(n)
    return x[order], y[order], rng.uniform(0.5, 2, n)


def error(value, truth):
    """The largest absolute difference over the largest true value."""
    value, truth = np.asarray(value, float), np.asarray(truth, float)
    assert value.shape == truth.shape
    return np.max(np.abs(value - truth)) / (np.max(np.abs(truth)) or 1)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slope_along(function, point, direction, step=1e-6):
    """By central differences. The point and the direction are tuples of arrays."""
    ahead, behind = (
        function(*(a + sign * step * b for a, b in zip(point, direction, strict=True)))
        for sign in (1, -1)
    )
    return (np.asarray(ahead) - np.asarray(behind)) / (2 * step)


@functools.cache
def _with_gradient(function, count):
    return jax.jit(jax.value_and_grad(function, range(count)))


def check_gradient(function, *point, tolerance=1e-5, step=1e-6):
    """The gradient of a scalar in each argument, against differences in a random direction."""
    point = [np.asarray(a, float) for a in point]  # or a moved one would compile again
    both, rng = _with_gradient(function, len(point)), np.random.default_rng(0)
    for k, gradient in enumerate(both(*point)[1]):
        direction = [(j == k) * rng.normal(size=np.shape(a)) for j, a in enumerate(point)]
        expected = slope_along(lambda *moved: both(*moved)[0], point, direction, step)
        assert np.vdot(gradient, direction[k]) == pytest.approx(
            expected, rel=tolerance, abs=1e-8
        ), k


def golden(program, keep=lambda case: True, slow=lambda case: False):
    """Parametrise a test over the recorded cases of an original program."""
    cases = json.loads((ROOT / "tests/golden" / f"{program}.json").read_text())["cases"]
    return pytest.mark.parametrize(
        "case",
        [
            pytest.param(case, id=case["id"], marks=[pytest.mark.slow] if slow(case) else [])
            for case in cases
            if keep(case)
        ],
    )


def is_error(case):
    return case["group"] == "error"


# The start of a script that counts JAX's events.
COUNTING = """
import jax, numpy as np, jaxspline as js
from jaxspline.compat import csaps, dplr, gcvspl, pspline
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
def count(word):
    return sum(word in event for event in events)
def compilations():
    return count("backend_compile")
"""


def run_python(*arguments, cwd=ROOT, env=None):
    """What a fresh interpreter prints. `env` adds to the environment."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
