"""Small inputs on which a scale could vanish, or an outlier could hide, in JAX's default float32.

They are padded to the shape that `test_estimator` uses, so that they share its programs.
"""

import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline._numerics.implicit import as_fixed_point
from tests.support import error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_x64")]

X, COUNT = np.arange(192.0), 64


def padded(rows):
    rows = np.atleast_2d(rows)
    rows = np.pad(rows, ((0, 0), (0, len(X) - rows.shape[1])), constant_values=np.nan)
    return np.resize(rows, (COUNT, len(X)))


def bisquare(rows):
    count, n = np.atleast_2d(rows).shape
    return np.asarray(js.smooth(X, padded(rows), loss="bisquare"))[:count, :n]


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_a_constant_is_its_own_fit_with_no_error(loss):
    y = padded(np.array([[0], [1], [7], [0.5]]) * np.ones(20))
    spline = js.fit(X, y, period=40.0, loss=loss)
    assert not spline.status.any()
    np.testing.assert_allclose(spline.fitted[:, :20], y[:, :20], atol=1e-6)
    np.testing.assert_allclose(spline.std(X)[:, :20], 0, atol=1e-6)


def test_constants_and_lines_survive_a_chosen_lam_and_one_wild_point():
    truth = np.array([0 * X, 0 * X + 7, 0.1 * X])[:, :60]
    for wild in (0, 5 * (X == 59), 9 * (X % 7 == 3)):
        np.testing.assert_allclose(bisquare(truth + (wild + 0 * X)[None, :60]), truth, atol=1e-3)


@pytest.mark.parametrize(
    ("n", "wild", "most_followed"),
    [
        (15, [14], 0.25),
        (20, [19], 0.2),
        (30, [0], 0.02),
        (60, [58, 59], 0.2),
        (60, range(30, 34), 0.2),
    ],
    ids=str,
)
def test_wild_ends_and_short_runs_are_ignored_in_most_series(n, wild, most_followed):
    truth = np.sin(np.linspace(0, 2 * np.pi, n))
    y = np.random.default_rng(n).normal(truth, 0.1, (COUNT, n))
    y[:, wild] += 2
    is_followed = (bisquare(y) - truth)[:, wild].max(axis=1) > 1
    assert is_followed.mean() <= most_followed


def test_the_steep_end_of_a_smooth_curve_is_kept():
    truth = np.array([np.sqrt(X), np.log(X + 0.5), np.exp(-X / 3)]).repeat(8, axis=0)
    y = np.random.default_rng(0).normal(truth, 0.002)
    assert abs(bisquare(y) - truth).max() < 0.1


def test_a_broad_peak_is_no_part_of_a_baseline():
    x = np.arange(500.0)
    truth = 100 + x / 50
    peaks = 300 * np.exp(-(((x - 300) / np.array([[20], [30]])) ** 2))
    spline = js.fit(
        x, np.random.default_rng(0).normal(truth + peaks, 1), period=75, loss="baseline"
    )
    assert not spline.status.any() and abs(np.asarray(spline.fitted) - truth).max() < 6


def test_a_clean_curve_is_its_own_baseline():
    x = np.arange(500.0)
    truth = np.array([np.exp(-x / 150), np.sin(x / 64)])
    y = truth + [[0], [0.001]] * np.random.default_rng(0).normal(size=500)
    baseline, plain = (js.fit(x, y, period=60, loss=loss) for loss in ("baseline", None))
    errors = [abs(np.asarray(spline.fitted) - truth).max(axis=1) for spline in (baseline, plain)]
    assert not baseline.status.any() and (errors[0] < 1.5 * errors[1]).all()


def test_a_floor_of_zeros_is_the_baseline():
    x = np.arange(500.0)
    y = np.where(x == 151, [[1e6], [0]], 1000.0 * (x % 5 == 0))
    spline = js.fit(x, np.where(x < 300, y, np.nan), period=120, loss="baseline")
    assert not spline.status.any() and abs(spline.fitted[:, :300]).max() < 0.01


def test_a_dead_pixel_does_not_move_a_baseline():
    x = np.arange(500.0)
    peaks = 5 * np.exp(-(((x - 100) / 6) ** 2)) + 2 * np.exp(-(((x - 330) / 10) ** 2))
    y = np.random.default_rng(0).normal(100 + peaks, 0.02)
    spline = js.fit(x, np.where(x == 250, [[0], [np.nan]], y), period=120, loss="baseline")
    dead, without = np.asarray(spline.fitted)
    assert not spline.status.any() and abs(dead - without).max() < 0.01


def test_the_derivative_of_a_slow_fixed_point_converges():
    def point(target):  # each step closes a thousandth of the distance
        return as_fixed_point(lambda now: now + (target - now) / 1000, target[None])[0]

    with jax.enable_x64(True):
        assert error(jax.grad(point)(jax.numpy.array(3.0)), 1.0) < 1e-4
