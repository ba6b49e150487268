"""Cycles, pins, and blocks left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import jaxspline as js
from tests.oracle import Dense
from tests.support import awkward, check_gradient, error, slow, wiggle

X, Y, W = awkward()
T = np.linspace(-3, 35, 12)
PINS = [js.Pin(3.3, 1.0), js.Pin(X.max(), -0.5), js.Pin(X.max(), 0.2, nu=1), js.Pin(-2.0, 0.0)]


def constraint(name, degree=3):
    pins = [pin for pin in PINS if 2 * pin.nu < degree]
    return {
        "cycle": {"cycle": 11.0},
        "pins": {"pins": pins},
        "both": {"cycle": 11.0, "pins": pins},
    }[name]


@pytest.mark.parametrize(
    ("name", "degree"),
    [
        ("pins", 3),
        *(slow(*case) for case in [("cycle", 1), ("cycle", 3), ("both", 3), ("pins", 5)]),
        *(slow(*case) for case in [("cycle", 5), ("pins", 7)]),
    ],
)
def test_everything_equals_dense_algebra(name, degree):
    options = {"weights": W, "degree": degree, **constraint(name, degree)}
    for lam in (1e-4, 2.0, 1e6):
        spline, truth = js.fit(X, Y, lam=lam, **options), Dense(X, Y, lam, **options)
        assert spline.status == js.Status.OK
        for statistic in ("fitted", "leverage", "df", "gcv", "cv", "noise_variance"):
            assert error(getattr(spline, statistic), getattr(truth, statistic)) < 1e-9, statistic
        for nu in range(degree + 1):
            assert error(spline(T, nu), truth(T, nu)) < 1e-7, nu
        assert error(spline.std(T), truth.std(T)) < 1e-9
        if name == "cycle":
            assert spline.reml == pytest.approx(truth.reml, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cycle", "pins"])
def test_float32_new_points_covariances_and_gradients(name):
    options, truth = constraint(name), Dense(X, Y, 2.0, W, **constraint(name))
    x, y, w = np.float32([X, Y, W])
    if name == "pins":
        options = {"pins": [js.Pin(np.float32(pin.x), pin.value, pin.nu) for pin in PINS]}
    assert error(js.smooth(x, y, weights=w, lam=2.0, at=T, **options), truth(T)) < 1e-4
    assert error(js.fit(X, Y, weights=W, lam=2.0, **constraint(name)).cov(T), truth.cov(T)) < 1e-9

    def loss(x, y, w, lam, number):
        pins = [js.Pin(X.max(), number, nu=1), js.Pin(number, 1.0)]
        own = {"cycle": 10 + number} if name == "cycle" else {"pins": pins}
        return jnp.sum(
            js.smooth(x, jnp.where(np.isnan(Y), np.nan, y), weights=w, lam=lam, **own) ** 3
        )

    check_gradient(loss, X, np.nan_to_num(Y), W, 2.0, 1.3)


@pytest.mark.slow
def test_the_limits_are_scipys_periodic_and_clamped_splines():
    x, y = wiggle(30)
    t, closed = np.linspace(0, 1, 50), np.r_[y[:-1], y[0]]
    rough, stiff = (js.fit(x[:-1], y[:-1], weights=W[:-1], lam=lam, cycle=1) for lam in (0, np.inf))
    assert error(rough(t + 3), CubicSpline(x, closed, bc_type="periodic")(t)) < 1e-10
    assert error(rough.to_scipy()(t - 2), rough(t)) < 1e-10
    np.testing.assert_allclose(stiff(t), np.average(y[:-1], weights=W[:-1]), atol=1e-12)
    assert stiff.df == pytest.approx(1)
    ends = [js.Pin(0, 2, nu=1), js.Pin(1, -1, nu=1)]
    clamped = CubicSpline(x, y, bc_type=((1, 2), (1, -1)))
    assert error(js.smooth(x, y, lam=0, pins=ends, at=t), clamped(t)) < 1e-10


@pytest.mark.slow
def test_calculus_on_a_cycle():
    spline = js.fit(X, Y, weights=W, lam=0.3, degree=1, cycle=11.0)
    knots = np.sort(np.ravel(X[:, None] % 11 + [-11, 0, 11, 22]))
    area = quad(
        lambda t: float(spline(t)), -3, 30, points=knots[abs(knots - 13.5) < 16.5], limit=200
    )
    assert spline.integrate(-3, 30) == pytest.approx(area[0], rel=1e-10)
    peak = X[np.argmax(spline.fitted)]
    assert spline.argmax(100.0) == pytest.approx(100 + (peak - 100) % 11)
    days = np.arange(22.0)
    gappy = js.fit(
        days,
        np.where(abs(days % 11 - 5) > 3, np.nan, days),
        weights=1 + days,
        lam=1.0,
        degree=1,
        cycle=11.0,
    )
    assert np.isnan(gappy([0.0, 5.5, 20.5], max_gap=4)).tolist() == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"cycle": 2.5}, {"cycle": 2.5, "criterion": "reml"}, {"pins": [js.Pin(-0.05, 0.0)]}],
    ids=str,
)
def test_the_chosen_lam_is_that_of_dense_algebra(options):
    x = np.arange(60) / 10  # folded, these tie only to within rounding
    y, options = (
        np.sin(2 * np.pi * x / 2.5) + 0.3 * np.sin(np.arange(60) ** 2),
        options | {"degree": 1},
    )
    spline, criterion = js.fit(x, y, **options), options.pop("criterion", "gcv")
    scores = [
        getattr(Dense(x, y, float(spline.lam) * k, **options), criterion) for k in (0.999, 1, 1.001)
    ]
    assert spline.status == js.Status.OK
    assert scores[1] < min(scores[0], scores[2])


@pytest.mark.slow
def test_each_series_has_its_own_pin_in_a_layer_and_by_df():
    x, y = wiggle(30)
    rows, pins = np.stack([y, y + 1]), [js.Pin(0.0, np.array([0.5, 2.0]))]
    layer = js.nn.SplineSmoother(1e-3, degree=1, pins=pins)
    np.testing.assert_allclose(jax.jit(lambda layer: layer(x, rows))(layer)[:, 0], [0.5, 2])
    np.testing.assert_allclose(js.fit(x, rows, df=0.5, degree=1, pins=pins).df, 0.5)


@pytest.mark.parametrize("degree", [3, slow(5), slow(7)])
def test_the_blocked_score_equals_refitting(degree):
    order = np.argsort(X, kind="stable")
    x, y, w, rows = X[order], Y[order], W[order], np.arange(30)
    errors = [
        w[i]
        * (y[i] - js.fit(x, y, weights=w * (abs(rows - i) > 2), lam=2.0, degree=degree)(x[i])) ** 2
        for i in rows[~np.isnan(y)]
    ]
    spline = js.fit(X, Y, weights=W, lam=2.0, degree=degree, criterion="cv", leave_out=2)
    assert spline.cv == pytest.approx(np.mean(errors), rel=1e-9)
    with pytest.raises(ValueError, match="leave_out=2 leaves too few points"):
        js.fit(X[:5], W[:5], weights=W[:5], lam=2.0, degree=degree, criterion="cv", leave_out=2)


@pytest.mark.slow
def test_leaving_blocks_out_remedies_correlated_noise():
    x, noise = np.arange(300.0), np.random.default_rng(0).normal(0, 0.25, (64, 300))
    for i in range(1, 300):
        noise[:, i] += 0.6 * noise[:, i - 1]
    truth = np.sin(x / 20)[None]
    plain, blocked = (
        np.median(np.std(js.smooth(x, truth + noise, **options) - truth, axis=1))
        for options in ({}, {"criterion": "cv", "leave_out": 5})
    )
    assert blocked < 0.7 * plain
    check_gradient(
        lambda y: jnp.sum(js.smooth(x[:80], y, degree=1, criterion="cv", leave_out=5) ** 3),
        (truth + noise)[0, :80],
        step=1e-5,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycle": 0}, "cycle must be positive"),
        ({"pins": [js.Pin(1, 0, nu=2)]}, "only derivatives below 2"),
        ({"pins": [js.Pin(np.nan, 0)]}, "finite x and value"),
        ({"pins": [(1, 0)]}, "sequence of jaxspline.Pin"),
        ({"pins": [*PINS[:3], js.Pin(3.3, 2.0)], "lam": 1.0}, "contradict each other"),
        ({"leave_out": 2}, "leave_out needs criterion='cv', not criterion='gcv'"),
        ({"leave_out": 2, "criterion": "cv", "cycle": 9}, "leave_out and cycle"),
        ({"leave_out": 2, "criterion": "cv", "pins": PINS}, "leave_out and pins"),
        ({"cycle": 9, "roughness": W[1:]}, "cycle and roughness"),
        ({"pins": PINS, "criterion": "reml"}, "pins and criterion='reml'"),
    ],
)
def test_faults_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.fit(X, Y, weights=W, **options)
