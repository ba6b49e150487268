"""Shapes and bounds, against a dense quadratic program in Bernstein's control points."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BPoly
from scipy.linalg import null_space
from scipy.optimize import isotonic_regression, nnls

import jaxspline as js
from tests.support import awkward, check_gradient, error, slow

X, Y, W = awkward()
Y, SEEN = Y + X / 12, ~np.isnan(Y)
T = np.linspace(X[SEEN].min(), X[SEEN].max(), 300)
RISING = {"shape": "increasing", "bounds": (0.9, 2.5)}


def dense(y, lam, shape=(), bounds=(None, None), cycle=None):
    """The unknowns are four control points for each piece, held to join up with their slopes."""
    knots = np.unique(X[SEEN])
    knots = np.append(knots, knots[0] + cycle) if cycle else knots
    h, basis = np.diff(knots), np.eye(4 * len(knots) - 4).reshape(len(knots) - 1, 4, -1)
    slopes = np.diff(basis, axis=1) / h[:, None, None]
    breaks = [(a[:, 0] - np.roll(a[:, -1], 1, 0))[0 if cycle else 1 :] for a in (basis, slopes)]
    joins = null_space(np.concatenate(breaks))
    points = np.moveaxis(basis @ joins, 1, 0)
    curves, (nodes, shares) = BPoly(points, knots), np.polynomial.legendre.leggauss(2)
    inside = (knots[:-1, None] + h[:, None] * (nodes + 1) / 2).ravel()
    bends = np.sqrt(lam * np.outer(h, shares).reshape(-1, 1) / 2) * curves(inside, 2)
    q, r = np.linalg.qr(np.r_[np.sqrt(W[SEEN, None]) * curves(X[SEEN]), bends])
    free = np.linalg.solve(r, q[: SEEN.sum()].T @ (np.sqrt(W) * y)[SEEN])

    orders = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
    rules = [(orders[name][1] * np.diff(points, orders[name][0], 0), 0) for name in np.ravel(shape)]
    rules += [(k * points, k * b) for k, b in zip((1, -1), bounds, strict=True) if b is not None]
    rows = np.concatenate([a.reshape(-1, len(free)) for a, _ in rules])
    limits = np.concatenate([np.full(a[..., 0].size, b) for a, b in rules])
    whitened = np.linalg.solve(r.T, rows.T)  # Lawson and Hanson's least distance problem
    system, target = np.r_[whitened, [limits - rows @ free]], np.eye(len(free) + 1)[-1]
    left = system @ nnls(system, target, maxiter=10_000)[0] - target
    return BPoly(points @ (free - np.linalg.solve(r, left[:-1] / left[-1])), knots)


@pytest.mark.parametrize(
    ("options", "dtype", "tolerance"),
    [
        (RISING, float, 1e-7),
        slow(RISING, np.float32, 1e-4),
        slow({"shape": ("decreasing", "concave")}, float, 1e-7),
        slow({"shape": "convex", "bounds": (None, 2.0)}, np.float32, 1e-4),
        slow({"bounds": (0.4, 1.1)}, float, 1e-7),  # only here do the inner control points bind
    ],
    ids=str,
)
def test_it_equals_the_dense_program(options, dtype, tolerance):
    y = -Y if "decreasing" in options.get("shape", ()) else Y
    for lam in (0.05, 2.0, 1e3):
        with jax.enable_x64(dtype is float):
            spline = js.fit(X, y, weights=W, lam=lam, **options)
        truth = dense(y, lam, **options)
        assert spline.status == js.Status.OK and spline.fitted.dtype == dtype
        assert error(spline(T), truth(T)) < tolerance
        assert error(spline(T, 1), truth(T, 1)) < 30 * tolerance
        assert error(spline.fitted, spline(X)) < tolerance
        assert error((spline.fitted + spline.residuals)[SEEN], y[SEEN]) < tolerance


@pytest.mark.slow
def test_bounds_on_a_cycle_equal_the_dense_program_across_the_seam():
    options = {"bounds": (0.6, 2.2), "cycle": np.ptp(T) + 2.5}
    t = np.linspace(T[0], T[0] + options["cycle"], 300)
    for lam in (0.05, 2.0, 1e3):
        spline, truth = js.fit(X, Y, weights=W, lam=lam, **options), dense(Y, lam, **options)
        assert spline.status == js.Status.OK
        assert error(spline(t), truth(t)) < 1e-7
        assert error(spline(t - 2 * options["cycle"], 1), truth(t, 1)) < 3e-6
        assert error(spline.fitted, spline(X)) < 1e-7


def fit(y, lam=2.0, bounds=(-np.inf, np.inf)):
    return js.fit(
        X, np.where(SEEN, y, np.nan), weights=W, lam=lam, shape="increasing", bounds=bounds
    )


def test_a_fit_that_obeys_is_unchanged_and_the_statistics_never_change():
    for y, is_same in ((Y + X, True), (Y, False)):
        shaped, plain = fit(y), js.fit(X, y, weights=W, lam=2.0)
        assert (error(shaped(T), plain(T)) < 1e-14) == is_same
        for name in ("df", "gcv", "leverage", "noise_variance"):
            assert error(getattr(shaped, name), getattr(plain, name)) < 1e-13
        assert error(shaped.std(T), plain.std(T)) < 1e-13


def test_a_band_is_cut_off_at_the_bounds():
    lower, upper = RISING["bounds"]
    shaped, plain = fit(Y, bounds=(lower, upper)), js.fit(X, Y, weights=W, lam=2.0)
    half = plain.band(T)[1] - plain(T)
    expected = np.clip([shaped(T) - half, shaped(T) + half], lower, upper)
    assert (expected.min(), expected.max()) == (lower, upper)
    for spline in (shaped, pickle.loads(pickle.dumps(shaped))):
        assert error(spline.band(T), expected) < 1e-12
    assert shaped.band(T, nu=1)[0].min() < 0
    near, far = fit(Y + X, bounds=(0, 34)).band(T + 40)
    assert (near < 33.9).all() and (far == 34).all()


def test_a_prediction_band_crosses_only_a_bound_that_the_data_cross():
    lower, upper = fit(np.maximum(Y, 0.9), bounds=(0.9, 2.5)).band(T, kind="prediction")
    assert lower.min() == pytest.approx(0.9) and upper.max() > 2.6


def test_the_limits():
    x, w = X[SEEN], W[SEEN]
    for lam in (0, 2.0, np.inf):
        np.testing.assert_allclose(fit(0 * X + 3.3, lam)(T), 3.3, rtol=1e-12)
        np.testing.assert_allclose(fit(0 * X + 3.3, lam, (0, 1))(T), 1, rtol=1e-7)
        np.testing.assert_allclose(fit(-X, lam)(T), -np.average(x, weights=w), rtol=1e-7)
        np.testing.assert_allclose(fit(Y, lam, (1.5, 1.5))(T), 1.5, rtol=1e-7)
    knots, knot = np.unique(x, return_inverse=True)
    totals = np.bincount(knot, w)
    isotonic = isotonic_regression(np.bincount(knot, w * Y[SEEN]) / totals, weights=totals).x
    assert error(fit(Y, 0)(knots), isotonic) < 1e-6
    slope = np.sum(w * (x - T[0]) * (x - T[0] - 5)) / np.sum(w * (x - T[0]) ** 2)
    assert error(fit(X - T[0] - 5, np.inf, (0, np.inf))(T), slope * (T - T[0])) < 1e-7


@pytest.mark.slow
def test_interpolation_on_very_uneven_x_is_isotonic_regression_in_either_type():
    rng, curves = np.random.default_rng(1), []
    x = np.sort(rng.uniform(0, 10, (64, 30))).astype("f4")
    x[:, 9] = x[:, 8] + np.geomspace(1e-5, 1e-2, 64)
    y, t = np.tanh(x - 5) + rng.normal(0, 0.2, x.shape).astype("f4"), np.linspace(2, 8, 300)
    order = x.argsort()
    x, y = np.take_along_axis(x, order, 1), np.take_along_axis(y, order, 1)
    isotonic = [isotonic_regression(row.astype(float)).x for row in y]
    for dtype, tolerance in ((float, 1e-7), (np.float32, 1e-4)):
        spline = js.fit(x.astype(dtype), y.astype(dtype), lam=0, shape="increasing")
        assert not spline.status.any() and error(spline.fitted, isotonic) < tolerance
        curves.append(spline(np.clip(t, x[:, :1], x[:, -1:])))
    assert error(*curves) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-7), (np.float32, 1e-4)])
def test_interpolation_within_bounds_clips_the_data(dtype, tolerance):
    rng = np.random.default_rng(2)
    x, y = rng.uniform(0, 10, (64, 30)).astype(dtype), rng.normal(0, 1, (64, 30)).astype(dtype)
    spline = js.fit(x, y, lam=0, bounds=(-0.5, 1))
    assert not spline.status.any() and error(spline.fitted, y.clip(-0.5, 1)) < tolerance


@pytest.mark.slow
def test_a_long_rough_convex_fit_in_float32_is_convex_regression():
    x = np.linspace(-1, 1, 2000, dtype="f4")
    y = x * x + np.random.default_rng(3).normal(0, 0.1, len(x)).astype("f4")
    hinges = np.c_[np.ones(len(x)), x, np.maximum(x[:, None] - x[1:-1].astype(float), 0)]
    hinges = np.c_[hinges, -hinges[:, :2]]  # the straight line may have either sign
    spline = js.fit(x, y, lam=0, shape="convex")
    assert spline.status == js.Status.OK
    assert error(spline.fitted, hinges @ nnls(hinges, y)[0]) < 1e-3


def test_the_result_is_an_ordinary_spline_whose_roots_are_its_inverse():
    spline, truth = fit(Y, bounds=RISING["bounds"]), dense(Y, 2.0, **RISING)
    for curve in (pickle.loads(pickle.dumps(spline)), spline.to_scipy()):
        assert error(curve(T), truth(T)) < 1e-7
    assert spline.integrate(3.0, 25.0) == pytest.approx(truth.integrate(3, 25), rel=1e-7)
    assert spline.derivative()(T).min() > -1e-12
    (place,) = spline.roots(2.0)
    assert truth(place) == pytest.approx(2, rel=1e-7)


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_equal_differences():
    def loss(x, y, w, lam, lower):
        def one(y):
            y, options = jnp.where(SEEN, y, np.nan), {"shape": "increasing", "bounds": (lower, 2.5)}
            return js.smooth(x, y, weights=w, lam=lam, at=T[5:-5:9], **options)

        return jnp.sum(
            jax.vmap(one)(jnp.stack([y, y * y / 2, X / 30 + 1 + y / 99, jnp.sin(y)])) ** 3
        )

    apart = X + np.linspace(0, 0.01, 30)  # parting a tie adds a piece, so there it has no slope
    check_gradient(loss, apart, np.nan_to_num(Y), W, 2.0, 0.9, tolerance=1e-4, step=1e-5)


@pytest.mark.slow
def test_with_a_chosen_lam_a_loss_a_layer_and_a_table():
    options = {"weights": W, "loss": js.Huber(scale=0.1)}
    shaped, plain = js.fit(X, Y, **options, **RISING), js.fit(X, Y, **options)
    expected = js.fit(X, Y, weights=plain.weights, lam=plain.lam, **RISING)
    assert shaped.lam == plain.lam and error(shaped(T), expected(T)) < 1e-12
    truth = dense(Y, 2.0, **RISING)(X[SEEN])
    table = pd.DataFrame({"x": X, "y": Y, "w": W})
    assert error(js.pandas.smooth(table, "x", weights="w", lam=2.0, **RISING).y[SEEN], truth) < 1e-7
    assert error(js.nn.NNXSplineSmoother(2.0, x=X, **RISING)(Y, weights=W)[SEEN], truth) < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, 1)}, "bounds cross"),
        ({"bounds": (np.nan, None)}, "must be a number"),
        ({"bounds": 0}, "must be a pair"),
        ({"shape": "monotone"}, "shape must be one of"),
        ({"shape": ("convex", "concave")}, "two opposites"),
        ({"shape": "convex", "degree": 5}, "shape needs degree=3"),
        ({"shape": "increasing", "cycle": 9}, "shape and cycle"),
        ({"shape": "convex", "pins": [js.Pin(0, 0)]}, "shape and pins"),
        ({"shape": "convex", "roughness": W[1:]}, "shape and roughness"),
    ],
)
def test_faults_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.fit(X, Y, **options)


@pytest.mark.slow
def test_traced_bounds_that_cross_give_a_status():
    def fit(lower):
        return js.fit(X, np.stack([Y, Y]), lam=2.0, bounds=(lower, 2.0))

    spline = jax.jit(fit)(np.array([1.0, 3.0]))
    assert spline.status.tolist() == [js.Status.OK, js.Status.INVALID_INPUT]
    assert np.isnan(spline.fitted[1]).all() and 1 <= spline.fitted[0, SEEN].min() < 1 + 1e-6
