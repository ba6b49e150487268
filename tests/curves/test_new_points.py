"""`at`, `max_gap`, roots, peaks and covariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import PPoly

import jaxspline as js
from tests.oracle import Dense
from tests.support import awkward, check_gradient, error, slow, wiggle

X, Y, W = awkward()
T = np.random.default_rng(0).permutation(np.r_[np.linspace(-3, 35, 20), X[:3], X[0] + 1e-9, 900])


@pytest.mark.parametrize("degree", [3, *map(slow, (1, 5, 7))])
def test_values_at_new_points_equal_dense_algebra(degree):
    for lam in (1e-9, 2.0, 1e9):
        truth = Dense(X, Y, lam, W, degree)
        for nu in range(min(degree, 2) + 1):
            values = js.smooth(X, Y, weights=W, lam=lam, degree=degree, at=T, nu=nu)
            assert error(values, truth(T, nu)) < 1e-10
            assert error(values[T < 99], truth(T, nu)[T < 99]) < 1e-10


@pytest.mark.slow
def test_new_points_change_neither_the_fit_nor_lam():
    options = {"weights": W, "roughness": np.linspace(1, 9, 29), "period": 6.0, "degree": 1}
    at = np.r_[T, np.nan, np.inf]
    np.testing.assert_allclose(
        js.smooth(X, Y, at=at, **options), js.fit(X, Y, **options)(at), rtol=1e-12
    )
    assert np.isnan(js.smooth(X, Y, at=at, **options)[-2:]).all()


@pytest.mark.slow
def test_each_series_with_its_own_points_and_its_own_lam_by_gcv():
    x, y = wiggle(30)
    rows, at = np.stack([y, y**2], axis=1), np.linspace(0, 1, 14).reshape(7, 2)
    spline = js.fit(x, rows, axis=0)
    assert error(js.smooth(x, rows, axis=0, at=at), spline(at)) < 1e-9
    assert error(js.smooth(x, rows, axis=0, at=0.5, extrapolate="polynomial"), spline(0.5)) < 1e-9


@pytest.mark.slow
def test_long_gaps_and_the_ends_are_left_empty():
    x, y = np.arange(10) / 10, np.array([np.nan, 1, 2, np.nan, 4, 5, np.nan, np.nan, 8, 9])
    t = np.r_[-1, 0.05, x[1:], 0.25, 0.55, 2]
    spline, gap = js.fit(x, y, lam=1.0, degree=1), (t > 0.5) & (t < 0.8)
    for extrapolate, empty in (("natural", gap), ("nan", gap | (t < 0.1) | (t > 0.9))):
        options = {"extrapolate": extrapolate, "max_gap": 0.2}
        for values in (js.smooth(x, y, lam=1.0, degree=1, at=t, **options), spline(t, **options)):
            np.testing.assert_allclose(values, np.where(empty, np.nan, spline(t)))
    layer = js.nn.SplineSmoother(degree=1, at=t, extrapolate="nan")
    np.testing.assert_array_equal(np.isnan(layer(x, y, max_gap=0.2)), empty)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X, {"max_gap": 0}, "max_gap must be positive"),
        (X, {"at": np.datetime64("2020-01-01")}, "at holds dates"),
        (
            np.datetime64("2020-01-01") + np.arange(30, dtype="m8[D]"),
            {"at": [3.0]},
            "at holds numbers",
        ),
        (X, {"extrapolate": True}, "extrapolate must be one of"),
    ],
)
def test_faults_name_their_cause(x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.smooth(x, Y, **options)


@pytest.mark.slow
def test_gradients_at_new_points():
    def loss(y, w, lam, t):
        return jnp.sum(
            js.smooth(X, jnp.where(np.isnan(Y), np.nan, y), weights=w, lam=lam, at=t) ** 3
        )

    check_gradient(loss, np.nan_to_num(Y), W, 2.0, T[T < 99])
    check_gradient(lambda y, lam: loss(y, W, lam, T[T < 99]), np.nan_to_num(Y), 2.0)


@pytest.mark.parametrize(
    ("degree", "nu"), [(3, 0), *(slow(*case) for case in [(1, 0), (3, 1), (5, 2), (7, 2)])]
)
def test_covariances_equal_the_dense_posterior(degree, nu):
    t = T[T < 99]
    covariance = js.fit(X, Y, weights=W, lam=2.0, degree=degree).cov(np.r_[t, np.nan], nu)
    assert error(covariance[:-1, :-1], Dense(X, Y, 2.0, W, degree).cov(t, nu)) < 1e-10
    assert np.isnan(covariance[-1]).all() and np.isnan(covariance[:, -1]).all()


@pytest.mark.parametrize(
    ("degree", "nu"),
    [(3, 0), *(slow(*case) for case in [(1, 0), (1, 1), (3, 1), (3, 3), (5, 1), (7, 0)])],
)
def test_roots_and_peaks_agree_with_scipy(degree, nu):
    rng = np.random.default_rng(degree)
    for lam in (0, 0.01, 9.0):
        x, y = np.cumsum(rng.uniform(0.2, 2, 60)), rng.normal(size=60)
        spline = js.fit(x[::-1], y[::-1], weights=np.ones(60), lam=lam, degree=degree)
        pieces = spline.to_scipy("nan").derivative(nu)
        np.testing.assert_allclose(
            spline.roots(0.02, nu=nu), np.sort(pieces.solve(0.02)), rtol=1e-10
        )
        for a, b in ((x[0], x[-1]), (9.3, 21.7)):
            values = pieces(np.r_[np.linspace(a, b, 20_000), x[(x > a) & (x < b)]])
            peak = spline.argmax(a, b, nu=nu)
            assert a <= peak <= b
            assert (
                pieces(np.nextafter(peak, np.inf if nu == degree else 30)) >= values.max() - 1e-11
            )


def test_no_root_is_lost_and_none_is_invented():
    x, ones = np.arange(6.0), np.ones(6)

    def fit(y, lam=0):
        return js.fit(x[::-1], np.array(y, float)[::-1], weights=ones, lam=lam)

    hill = fit([0, 0, 1, 1, 0, 0])
    top = float(hill(2.5))
    close = hill.roots(top - 1e-9)
    assert len(close) == 2 and 2.499 < close[0] < 2.5 < close[1] < 2.501
    np.testing.assert_allclose(hill.roots(top), [2.5])
    assert hill.roots(top + 1e-9).shape == (0,)
    np.testing.assert_allclose(fit(x - 2, 1.0).roots(), [2])
    np.testing.assert_allclose(
        fit(0 * x + 0.1, 1.0).roots(0.1), [0]
    )  # a flat stretch, at its start
    np.testing.assert_allclose(fit(0 * x + 0.1, 1.0).roots(nu=1), [0])
    np.testing.assert_allclose(fit(0.1 * x + 0.3, 1.0).derivative(2).roots(), [0])
    with pytest.raises(TypeError, match="roots needs size"):
        jax.eval_shape(lambda spline: spline.roots(), hill)


@pytest.mark.slow
def test_roots_of_a_batch_are_padded_and_dates_answer_in_dates():
    days = np.datetime64("2024-01-01") + np.arange(30, dtype="m8[D]")
    phase = np.arange(30.0)[:, None]
    y = np.sin((phase - 0.5) * np.pi / [10, 20])
    spline = js.fit(days, y, lam=0, axis=0)
    roots, noon = spline.roots(), np.timedelta64(12, "h")
    assert roots.shape == (3, 2) and np.isnat(roots[2, 1])
    assert (abs(roots[:, 0] - (days[::10] + noon)) < np.timedelta64(10, "m")).all()
    assert abs(spline.argmin(days[9], days[25])[0] - (days[15] + noon)) < np.timedelta64(10, "m")
    assert spline[0].roots(size=1).shape == (1,)


@pytest.mark.slow
def test_roots_and_peaks_move_with_the_data():
    x, y = np.arange(21.0), np.exp(-(((np.arange(21) - 10) / 4) ** 2))  # the peak is at a knot

    def times(x, y, lam, b):
        spline = js.fit(x, y, lam=lam)
        return spline.argmax() + spline.roots(0.5, size=3)[1] / 2 + spline.argmax(b=b) / 3

    check_gradient(times, x, y, 2.0, 7.5)


@pytest.mark.slow
def test_to_scipy_is_empty_where_a_series_ends_early():
    x, y = wiggle(30)
    spline = js.fit(x, np.stack([y, np.where(x == 1, np.nan, y)], 1), lam=1e-3, axis=0)
    converted, t = spline.to_scipy("nan"), np.r_[x, 0.99]
    assert isinstance(converted, PPoly)
    np.testing.assert_allclose(converted(t), spline(t, extrapolate="nan"), atol=1e-13)


@pytest.mark.slow
def test_knots_and_the_domain():
    x, y = np.array([3.0, 1, 1, np.nan, 7, 5]), np.array([[1.0] * 6, [1, 1, 1, 1, np.nan, 1]])
    spline = js.fit(x, y.T, lam=1.0, axis=0)
    np.testing.assert_array_equal(spline.knots.T, [[1, 3, 5, 7], [1, 3, 5, np.nan]])
    np.testing.assert_array_equal(spline.domain, [[1, 1], [7, 5]])
    knots, domain = jax.jit(lambda spline: (spline.knots, spline.domain))(spline)
    np.testing.assert_array_equal(knots[:, 1], [1, 3, 5, *[np.nan] * 3])
    np.testing.assert_array_equal(domain, spline.domain)
    days = np.datetime64("2024-01-01") + np.array([4, 0, 9, 4], "m8[D]")
    dated = js.fit(days, np.ones(4), lam=1.0)
    np.testing.assert_array_equal(dated.knots, np.unique(days))
    assert dated.domain == (days[1], days[2])


@pytest.mark.slow
def test_roots_and_peaks_in_a_long_gap_are_left_out():
    x = np.r_[0:8, 23:31].astype(float)
    spline = js.fit(x, np.sin(np.pi * x / 30) + x / 300, lam=0.1)
    assert 14 < spline.argmax() < 18 and spline.argmax(max_gap=2) == 23
    assert np.isnan(spline.argmax(10, 20, max_gap=2))
    low, high = spline.roots(0.3), spline.roots(0.9)
    assert len(low) == len(high) == 2 and spline.roots(0.9, max_gap=2).shape == (0,)
    np.testing.assert_array_equal(spline.roots(0.3, max_gap=2), low)
    across = float(spline(7.0) + spline(23.0)) / 2  # its sign changes from one edge to the other
    assert (spline.roots(across, max_gap=2) > 23).tolist() == [True]
