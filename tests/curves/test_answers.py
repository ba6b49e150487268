"""One number for each series: a height, an area, or a crossing in one direction."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline

import jaxspline as js
from tests.support import awkward, check_gradient

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:1 of 4 series have too few")]

# Each series has its own sites and its own ends, and the last has no data.
RNG = np.random.default_rng(3)
X = np.cumsum(RNG.uniform(0.3, 1.7, (4, 40)), axis=1)
Y = np.sin(X / 3) + RNG.normal(0, 0.2, X.shape)
Y[0, :5] = Y[1, 15:24] = Y[2, -7:] = Y[3] = np.nan
SEEN = ~np.isnan(Y)


def peers():
    """SciPy's spline of each series that has data, and a fine grid over its range."""
    for x, y, seen in zip(X[:3], Y, SEEN, strict=False):
        x = x[seen]
        yield make_smoothing_spline(x, y[seen], lam=2.0), np.linspace(x[0], x[-1], 100_001)


def lone(y, lam=0, **options):
    """In the form for which other tests compile a fit."""
    x = np.arange(float(len(y)))
    return js.fit(x[::-1], np.array(y, float)[::-1], weights=np.ones(len(y)), lam=lam, **options)


@pytest.mark.parametrize("axis", [-1, 0])
def test_heights_and_areas_of_a_batch_equal_scipys(axis):
    spline = js.fit(np.moveaxis(X, -1, axis), np.moveaxis(Y, -1, axis), lam=2.0, axis=axis)
    found = [
        spline.max(),
        spline.min(),
        spline.derivative().max(),
        spline.integrate(),
        spline.integrate(b=20.0),
        spline.integrate(20.0),
    ]
    expected = [
        [
            f(t).max(),
            f(t).min(),
            f(t, 1).max(),
            f.integrate(t[0], t[-1]),
            f.integrate(t[0], 20),
            f.integrate(20, t[-1]),
        ]
        for f, t in peers()
    ]
    np.testing.assert_allclose(np.transpose(found), [*expected, [np.nan] * 6], atol=1e-8)


def test_a_height_keeps_to_its_window_and_out_of_long_gaps():
    spline = js.fit(X, Y, lam=2.0)
    f, _ = list(peers())[1]
    before, after = X[1, [14, 24]]
    t = np.r_[np.linspace(10, before, 10_000), np.linspace(after, after + 1, 10_000)]
    assert spline.max(10, after + 1, max_gap=3)[1] == pytest.approx(f(t).max(), abs=1e-7)
    assert np.isnan(spline.max(before + 1, after - 1, max_gap=3)[1])
    assert spline.max(9, 9, max_gap=3)[1] == pytest.approx(f(9))
    assert np.isnan(spline.max(before + 1, before + 1, max_gap=3)[1])


def test_a_derivative_that_jumps_has_the_height_of_its_best_piece():
    y = [0, 1, 4, 2, -3, -2]
    spline = lone(y, degree=1)
    assert spline.max(nu=1) == pytest.approx(3)
    np.testing.assert_allclose(spline.roots(nu=1, direction=-1), [2])


def test_each_direction_keeps_its_own_crossings():
    spline = js.fit(X, Y, lam=2.0)
    for direction in (1, -1):
        roots = np.asarray(spline.roots(0.3, direction=direction))
        assert np.isnan(roots[3]).all()
        for row, (f, t) in zip(roots, peers(), strict=False):
            crossings = t[1:][np.diff(np.sign(f(t) - 0.3)) == 2 * direction]
            np.testing.assert_allclose(row[~np.isnan(row)], crossings, atol=1e-3)
    assert np.array_equal(spline.roots(99.0), np.full((4, 1), np.nan), equal_nan=True)
    for bad in (2, "up", None):
        with pytest.raises(ValueError, match="direction must be"):
            spline.roots(direction=bad)


def test_a_touch_and_an_end_have_no_direction_and_a_flat_stretch_has_one():
    spline = lone([0, 1, 0, 1, 0, 0, -1, 0, 0, -1, 0, 2, 0], degree=1)
    np.testing.assert_allclose(spline.roots(), [0, 2, 4, 7, 10, 12])
    np.testing.assert_allclose(spline.roots(direction=-1), [4])
    np.testing.assert_allclose(spline.roots(direction=1), [10])


@pytest.mark.parametrize(
    ("y", "rising", "falling"),
    [
        ([0, 1, 1, -1, -1, -1], [0], [2.5]),
        ([0, 0, 1, -1, -1, 0], [0], [2.5]),
        ([0, 1, -1, 1, 1, 0], [2.5], [1.5]),
    ],
    ids=["a crossing", "a flat stretch", "a touch"],
)
def test_a_root_at_the_seam_of_a_cycle_counts_once(y, rising, falling):
    spline = lone(y, degree=1, cycle=6.0)
    np.testing.assert_allclose(spline.roots(direction=1), rising)
    np.testing.assert_allclose(spline.roots(direction=-1), falling)
    assert spline.integrate() == pytest.approx(np.trapezoid(y))


def test_the_answers_in_reduce_with_dates_a_large_offset_and_float32(without_x64):
    day = np.r_[0:61, 0:41]
    middle = np.where(np.arange(102) < 61, 30, 20)
    table = pd.DataFrame(
        {
            "site": middle,
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"),
            "level": 1000 + np.sin(np.pi * day / (2 * middle)),
        }
    )

    def answers(spline):
        return {
            "top": spline.max(),
            "early": spline.max("2024-01-01", "2024-01-11"),
            "area": spline.integrate(),
            "falls": spline.roots(1000.5, direction=-1)[..., 0],
        }

    found = js.pandas.reduce(table, answers, x="time", by="site", lam=0.01, time_unit="D")
    half = np.array([20, 30])
    np.testing.assert_allclose(found.top, 1001, atol=2e-4)
    np.testing.assert_allclose(found.early, 1000 + np.sin(5 * np.pi / half), atol=2e-4)
    np.testing.assert_allclose(found.area, 2000 * half + 4 * half / np.pi, rtol=1e-6)
    days = (found.falls - pd.Timestamp("2024-01-01")) / pd.Timedelta("1D")
    np.testing.assert_allclose(days, 5 * half / 3, atol=0.01)


def test_the_answers_move_with_the_data():
    x, y, weights = awkward()

    def answers(values, lam, limit):
        spline = js.fit(x, jax.numpy.where(np.isnan(y), np.nan, values), weights=weights, lam=lam)
        crossing = spline.roots(0.2, direction=-1, size=1)[0]
        return spline.max() ** 2 + spline.max(b=limit) + spline.integrate() / 9 + crossing / 7

    check_gradient(answers, np.nan_to_num(y), 2.0, 3.1)


def test_roots_on_a_large_offset_are_as_good_as_its_rounding(without_x64):
    x = np.arange(200.0)
    spline = js.fit(x, 5e6 + 10 * np.sin(x / 10), lam=1.0)  # float32 holds it to 0.25
    rising = 10 * (np.arcsin(0.3) + 2 * np.pi * np.arange(4))
    assert len(spline.roots(5e6 + 3)) == 7
    np.testing.assert_allclose(spline.roots(5e6 + 3, direction=1), rising, atol=1)


def test_positions_that_float32_cannot_hold_get_a_warning(without_x64):
    x = np.arange(200.0)
    near, far = (js.fit(origin + x, np.sin(x / 64), lam=1.0) for origin in (2000, 1.7e9))
    assert near.argmax() == pytest.approx(2000 + 32 * np.pi, abs=0.01)
    assert far.max() == pytest.approx(1, abs=1e-5)
    for read in (far.argmax, lambda: far.roots(0.5), lambda: far.domain):
        with pytest.warns(RuntimeWarning, match="rounds these positions to steps of 128"):
            read()


def test_a_limit_on_durations_may_be_a_string(without_x64):
    spline = js.fit(np.arange(200, dtype="m8[h]"), np.arange(200.0), lam=1.0)
    assert spline.max(b="3h") == pytest.approx(3)
