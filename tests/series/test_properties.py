"""Laws that hold for all data. Every example has one shape, so each function compiles once."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxspline as js

N = 24
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


def vectors(elements):
    return arrays(float, N, elements=elements)


# Gaps are 0 or well above rounding, and every third is positive so that there is always a fit.
sites = vectors(st.just(0.0) | st.floats(0.01, 10)).map(
    lambda gaps: np.cumsum(gaps + (np.arange(N) % 3 == 0))
)
values = vectors(st.integers(-1000, 1000).map(lambda k: k / 100))
weights = vectors(st.floats(0.01, 100))
lams = st.floats(-4, 8).map(lambda exponent: 10**exponent)
degrees = pytest.mark.parametrize("degree", [1, 3, 5])


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-8)


@degrees
@given(sites, values, values, weights, lams)
def test_the_fit_is_linear_and_reproduces_polynomials(degree, x, y, z, w, lam):
    def smooth(y):
        return js.smooth(x, y, weights=w, lam=lam, degree=degree)

    polynomial = np.polyval(z[: (degree + 1) // 2], x / x[-1])
    close(smooth(2 * y - z + polynomial), 2 * smooth(y) - smooth(z) + polynomial)


@degrees
@given(sites, values, weights, lams, st.floats(-6, 6), st.booleans(), st.permutations(range(N)))
def test_moving_scaling_mirroring_or_shuffling_x_changes_nothing(
    degree, x, y, w, lam, decades, mirror, order
):
    scale, order = 10**decades, np.array(order)
    moved = (-scale if mirror else scale) * (x[order] + 17)
    changed = js.smooth(moved, y[order], weights=w[order], lam=lam * scale**degree, degree=degree)
    close(changed, np.asarray(js.smooth(x, y, weights=w, lam=lam, degree=degree))[order])


@degrees
@given(sites, values, weights, lams, st.integers(0, N - 1))
def test_a_missing_point_equals_a_removed_one(degree, x, y, w, lam, index):
    kept = np.arange(N) != index
    missing = js.fit(x, np.where(kept, y, np.nan), weights=w, lam=lam, degree=degree)
    removed = js.fit(x[kept], y[kept], weights=w[kept], lam=lam, degree=degree)
    close(missing.fitted, removed(x))
    close([missing.df, missing.gcv, missing.cv], [removed.df, removed.gcv, removed.cv])


@degrees
@given(sites, values, weights, lams)
def test_leverages_lie_in_the_unit_interval_and_fall_with_lam(degree, x, y, w, lam):
    rough, stiff = (js.fit(x, y, weights=w, lam=v, degree=degree) for v in (lam, 3 * lam))
    assert 0 <= stiff.leverage.min() and rough.leverage.max() <= 1
    assert (degree + 1) / 2 - 1e-9 <= stiff.df < rough.df


def cubic(x, y, w, lam, method="auto"):
    return js.smooth(x, y, weights=w, lam=lam, method=method)


mapped = jax.jit(jax.vmap(cubic, (None, 0, None, None)))


@pytest.mark.slow
@given(sites, values, values, weights, lams)
def test_all_ways_of_running_agree(x, y, z, w, lam):
    rows = np.stack([y, z])
    loop = [cubic(x, row, w, lam) for row in rows]
    close(cubic(x, rows, w, lam), loop)
    close(mapped(x, rows, w, lam), loop)
    close(cubic(x, y, w, lam, "parallel"), loop[0])
