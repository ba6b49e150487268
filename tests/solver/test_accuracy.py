import numpy as np
import pytest
from scipy.interpolate import make_interp_spline, make_smoothing_spline

import jaxspline as js
from tests.oracle import Dense
from tests.support import awkward, error, slow, wiggle


@pytest.mark.parametrize(
    ("degree", "method"),
    [
        *((degree, "auto") for degree in (1, 3, 5)),
        slow(7, "auto"),
        *(slow(degree, "parallel") for degree in (1, 3, 7)),
        *(slow(degree, "sequential") for degree in (9, 11)),
    ],
)
def test_everything_equals_dense_algebra(degree, method):
    x, y, w = awkward()
    t = np.linspace(-3, 35, 40)
    for lam in (1e-6, 2.0, 1e6):
        options = {"weights": w, "lam": lam, "degree": degree, "method": method}
        spline, truth = js.fit(x, y, **options), Dense(x, y, lam, w, degree)
        assert spline.status == js.Status.OK
        assert error(js.smooth(x, y, **options), truth.fitted) < 1e-12
        for name in ("fitted", "leverage", "df", "gcv", "cv", "noise_variance"):
            assert error(getattr(spline, name), getattr(truth, name)) < 1e-12, name
        for nu in range(degree + 1):
            assert error(spline(t, nu), truth(t, nu)) < 1e-10, nu
        assert error(spline.residuals[truth.seen], (y - truth.fitted)[truth.seen]) < 1e-9


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_reml_equals_its_definition(degree):
    x, y, w = awkward()
    for lam in (1e-3, 1.0, 1e5):
        spline = js.fit(x, y, weights=w, lam=lam, degree=degree)
        assert spline.reml == pytest.approx(Dense(x, y, lam, w, degree).reml, abs=1e-8)


def test_a_stated_lam_agrees_with_scipy():
    x, y = wiggle()
    for lam in (1e-7, 1e-3):
        assert error(js.smooth(x, y, lam=lam), make_smoothing_spline(x, y, lam=lam)(x)) < 1e-11


@pytest.mark.parametrize("degree", [1, 3, slow(5), slow(7)])
def test_the_limits_are_the_interpolant_and_the_polynomial(degree):
    x, y = wiggle(30)
    m, t, ones = (degree + 1) // 2, np.linspace(0, 1, 40), np.ones(30)
    natural = [(nu, 0.0) for nu in range(m, degree)] or None
    interpolant = make_interp_spline(x, y, degree, bc_type=natural and (natural, natural))
    rough, stiff = (js.fit(x[::-1], y[::-1], weights=ones, p=p, degree=degree) for p in (1, 0))
    assert error(rough(t), interpolant(t)) < 1e-10
    assert error(stiff(t), np.polyval(np.polyfit(x, y, m - 1), t)) < 1e-12
    assert (rough.lam, stiff.lam, rough.p, stiff.p) == (0, np.inf, 1, 0)
    np.testing.assert_allclose([rough.df, stiff.df], [30, m], rtol=1e-13)
    assert rough.gcv == pytest.approx(Dense(x, y, 1e-60, degree=degree).gcv, rel=1e-11)


def extreme_case(rng, degree, n=16):
    """Float32 holds the data exactly, so that both precisions solve one problem."""
    gaps = [
        np.ones(n),
        np.exp(rng.normal(0, 2.5, n)),
        rng.integers(0, 2, n) + (np.arange(n) % 3 == 0),
    ]
    gaps = gaps[rng.integers(3)] * np.where((np.arange(n) == 9) & (rng.random() < 0.25), 1e3, 1)
    spacing, size = 10.0 ** rng.integers(-12, 13, 2)
    y = size * (np.sin(np.arange(n) / 3) + 0.3 * rng.normal(size=n))
    y[rng.choice(n, rng.integers(3))] = np.nan
    w = 10 ** rng.uniform(-6, 6, n) if rng.random() < 0.5 else np.ones(n)
    decades = rng.choice([-np.inf, np.inf, *rng.uniform(-12, 2 * degree + 6, 4)])
    lams = [10**d * spacing**degree for d in (decades, np.clip(decades, -65, 65))]
    return *(np.float32(a).astype(float) for a in (spacing * np.cumsum(gaps), y, w)), *lams


@pytest.mark.parametrize("degree", [1, 3, slow(5), slow(7)])
def test_at_any_magnitude_the_fit_is_accurate_or_flagged(degree):
    rng, flagged = np.random.default_rng(degree), {np.float32: 0, np.float64: 0}
    for _ in range(60):
        x, y, w, lam, finite_lam = extreme_case(rng, degree)
        unit = 2.0 ** np.round(np.log2(x[-1]))
        truth = Dense(x / unit, y, finite_lam / unit**degree, w, degree)
        t = np.float32(rng.uniform(x[0], x[-1], 40))
        curve = np.r_[truth.fitted, truth(t / unit)]
        for dtype, tolerance in ((np.float32, 5e-4), (np.float64, 1e-10)):
            spline = js.fit(dtype(x), dtype(y), weights=dtype(w), lam=lam, degree=degree)
            assert spline.fitted.dtype == dtype
            if spline.status == js.Status.IMPRECISE:
                flagged[dtype] += 1
                continue
            assert spline.status == js.Status.OK
            assert error(np.r_[spline.fitted, spline(dtype(t))], curve) < tolerance
            assert error(spline.df, truth.df) < tolerance
    assert flagged[np.float64] == 0
    assert flagged[np.float32] <= 3 * (degree - 1)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20_000, 200_000])
def test_float32_holds_on_a_long_stiff_series(n):
    x = np.arange(n, dtype=np.float32)
    y = np.float32(2 + np.sin(12 * x / n) + 0.3 * np.random.default_rng(0).normal(size=n))
    single, double = (js.smooth(a, b, period=0.67 * n) for a, b in ((x, y), (x.astype(float), y)))
    assert error(single, double) < 1e-4


@pytest.mark.slow
def test_float32_says_when_a_sequential_sweep_is_too_long():
    x = np.arange(200_000, dtype=np.float32)
    spline = js.fit(x, np.sin(x / 2e4), lam=np.inf, degree=1, method="sequential")
    assert spline.status == js.Status.IMPRECISE


def test_a_lam_that_float32_cannot_represent_is_refused():
    x, y = np.float32(np.r_[np.arange(15), 1e12 + 1e6 * np.arange(15)]), np.float32(wiggle(30)[1])
    spline = js.fit(x, y, weights=np.ones_like(x), lam=1e-3)
    assert spline.status == js.Status.IMPRECISE
    assert np.isnan(spline.fitted).all()
    with pytest.warns(RuntimeWarning, match="beyond the range of float32"):
        js.smooth(x, y, lam=1e-3)
