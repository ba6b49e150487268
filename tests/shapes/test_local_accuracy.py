"""A large value must not spoil the quiet part of a shaped curve."""

import jax
import numpy as np
import pytest

import jaxspline as js
from tests.support import error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_x64")]

X = np.arange(200.0)
NOISE = np.random.default_rng(0).normal(size=200)
HEIGHTS = np.array([[1e2], [1e5], [1e6]])


def test_a_tall_peak_leaves_the_floor_where_a_low_one_does():
    y = HEIGHTS * np.exp(-(((X - 170) / 6) ** 2)) + NOISE
    spline = js.fit(X, y, period=6, bounds=(0, None))
    assert not spline.status.any() and spline(np.linspace(0, 199, 2000)).min() > -0.01
    low, *tall = np.asarray(spline.fitted)[:, :100]
    assert 0.1 < low.mean() < 0.4
    np.testing.assert_allclose(tall, [low, low], atol=0.02)


def test_a_steep_rise_is_accurate_at_its_foot_and_never_falls():
    y = HEIGHTS * np.exp((X - 199) / 5) + NOISE
    spline = js.fit(X, y, period=10, shape="increasing")
    fitted = np.asarray(spline.fitted)
    assert not spline.status.any() and np.diff(fitted).min() > -1e-3
    with jax.enable_x64(True):
        wide = np.asarray(js.smooth(X, y, period=10, shape="increasing"))
    np.testing.assert_allclose(fitted[:, :100], wide[:, :100], atol=0.02)
    assert np.ptp(fitted[:, 0]) < 0.02


@pytest.mark.parametrize(("dtype", "fill"), [("f4", -32768), ("f8", 1e12)])
def test_a_fill_value_that_the_loss_rejects_does_not_loosen_the_shape(dtype, fill):
    truth = np.tanh((X - 100) / 20)
    y = np.where(X == 60, np.array([[10 * np.sign(fill)], [fill / 3], [fill]]), truth + NOISE / 10)
    with jax.enable_x64(dtype == "f8"):
        spline = js.fit(X, y, period=20, loss="huber", shape="increasing")
    fitted = np.asarray(spline.fitted)
    assert not np.any(np.asarray(spline.status)) and np.diff(fitted).min() > -1e-5
    np.testing.assert_allclose(fitted[1:], fitted[[0, 0]], atol=0.01)
    assert np.sqrt(np.mean((fitted - truth) ** 2)) < 0.05


def test_one_spike_in_a_long_flat_series():
    x = np.arange(30_000.0)
    y = np.random.default_rng(1).normal(0, 0.01, len(x)) + 50 * (x == 15_000)
    narrow = js.fit(x, y, period=10, shape="increasing")
    with jax.enable_x64(True):
        wide = np.asarray(js.smooth(x, y, period=10, shape="increasing"))
    assert narrow.status == js.Status.OK
    assert error(narrow.fitted - wide.min(), wide - wide.min()) < 0.01
