"""A very long series may be cut into chunks, which a CPU takes a few at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import jaxspline as js
from tests.support import error

pytestmark = pytest.mark.slow

N = 300_007  # a prime, so that the last chunk is not full
LAM = 1e4


@pytest.fixture(scope="module")
def series():
    """Float32 holds the data exactly. There are ties, and y has holes at both ends and between."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.integers(0, 4, N)).astype(float)
    y = 5 + np.sin(x / 300) + 0.3 * rng.normal(size=N)
    y[:9] = y[-7:] = y[70_000:70_500] = y[rng.random(N) < 0.1] = np.nan
    return x, *(np.float32(a).astype(float) for a in (y, rng.uniform(0.2, 5, N)))


def smoother(method, **options):
    return jax.jit(
        lambda x, y, w, lam: js.smooth(x, y, weights=w, lam=lam, method=method, **options)
    )


def test_it_agrees_with_scipy():
    rng = np.random.default_rng(1)
    x, y = np.cumsum(rng.uniform(0.5, 1.5, N)), rng.normal(size=N)
    assert error(js.smooth(x, y, lam=3.0), make_smoothing_spline(x, y, lam=3.0)(x)) < 1e-9


@pytest.mark.parametrize("degree", [1, 3])
def test_chunks_equal_one_sweep_in_any_order(series, degree):
    x, y, w = series
    x = np.where(np.arange(N) >= N - 3, np.nan, x)
    options = {"degree": degree, "roughness": np.linspace(1, 9, N - 1)}
    chunked, plain = smoother("parallel", **options), smoother("sequential", **options)
    order = np.random.default_rng(2).permutation(N)
    for lam in (0.0, LAM, np.inf):
        expected = np.asarray(plain(x, y, w, lam))
        for pick in (np.arange(N), order):
            result = np.asarray(chunked(x[pick], y[pick], w[pick], lam))
            known = ~np.isnan(x[pick])
            assert np.isnan(result[~known]).all()
            assert error(result[known], expected[pick][known]) < 1e-11


def test_a_bad_value_is_found_wherever_it_lies(series):
    chunked = smoother("parallel")
    for which, bad in ((0, np.inf), (1, -np.inf), (2, -1.0)):
        for position in (0, N // 2, N - 1):
            arrays = [array.copy() for array in series]
            arrays[which][position] = bad
            assert np.isnan(chunked(*arrays, LAM)).all()


def test_each_long_series_of_a_batch_equals_its_own_fit(series):
    x, gappy, w = series
    smooth = smoother("parallel")
    for y in (gappy, np.nan_to_num(gappy, nan=5.0)):
        assert error(smooth(x, np.stack([y, -y]), w, LAM)[1], -smooth(x, y, w, LAM)) < 1e-12


@pytest.mark.parametrize("moving", [(1, 2, 3), (0,)], ids=["y, weights and lam", "x"])
def test_gradients_equal_those_of_one_sweep(series, moving):
    x, y, w = series

    def gradient(method):
        def loss(*arguments):
            return jnp.sum(smoother(method)(*arguments) ** 3)

        return jax.jit(jax.grad(loss, moving))(x, y, w, LAM)

    for chunked, plain in zip(gradient("parallel"), gradient("sequential"), strict=True):
        assert error(chunked, plain) < 1e-9


def test_a_second_derivative_equals_a_difference_of_first_ones(series):
    smooth, step = smoother("parallel", degree=1), 1e-4
    slope = jax.jit(jax.grad(lambda log_lam, *data: jnp.sum(smooth(*data, jnp.exp(log_lam)) ** 2)))
    difference = float(slope(5 + step, *series) - slope(5 - step, *series)) / (2 * step)
    assert jax.jit(jax.grad(slope))(5.0, *series) == pytest.approx(difference, rel=1e-6)


def test_float32_holds_in_a_whole_fit_and_in_a_gradient(series):
    def results(x, y, w):
        spline = js.fit(x, y, weights=w, lam=LAM)
        gradient = jax.grad(lambda y: jnp.sum(js.smooth(x, y, weights=w, lam=LAM) ** 2))(y)
        return spline.status, spline.fitted, spline.leverage, spline.gcv, gradient

    status, *single = jax.jit(results)(*map(np.float32, series))
    assert status == js.Status.OK
    for narrow, wide in zip(single, jax.jit(results)(*series)[1:], strict=True):
        assert error(narrow, wide) < 1e-4


@pytest.mark.parametrize("n", [5_000, 40_000])
def test_the_score_adds_up_at_any_length(series, n):
    x, y, w = (array[:n] for array in series)
    spline, seen = js.fit(x, y, weights=w, lam=LAM), ~np.isnan(y)
    df, loss = np.sum(np.asarray(spline.leverage)), np.nansum(w * (y - spline.fitted) ** 2)
    assert spline.df == pytest.approx(df, rel=1e-12)
    assert spline.gcv == pytest.approx(seen.sum() * loss / (seen.sum() - df) ** 2, rel=1e-11)
