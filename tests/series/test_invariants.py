"""What must not change a fit: a missing row, an offset, a repeated row, or the chunks."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxspline as js
from tests.support import awkward, error, slow, wiggle

OPTIONS = [
    {"period": 6.0},
    {"df": 6.0},
    {},
    slow({"criterion": "reml"}),
    slow({"criterion": "cv"}),
    slow({"criterion": "mse", "noise_variance": 0.045}),
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_missing_rows_and_offsets_change_nothing(options):
    x, y, w = awkward()
    seen = ~np.isnan(y)
    expected = js.fit(x[seen], y[seen], weights=w[seen], **options)
    extra = np.linspace(-20, 60, 25)
    padded = np.r_[x, extra], np.r_[y, np.nan * extra], np.r_[w, 1 + 0 * extra]
    for shift, level in ((0, 0), (1e4, -1e4)):
        spline = js.fit(padded[0] + shift, padded[1] + level, weights=padded[2], **options)
        assert spline.lam == pytest.approx(float(expected.lam), rel=1e-6)
        assert error(spline.fitted - level, expected(padded[0])) < 1e-6


@pytest.mark.slow
def test_missing_rows_change_nothing_under_roughness():
    (x, y), roughness, t = wiggle(30), np.linspace(1, 9, 29), np.linspace(-0.5, 1.5, 9)
    expected = js.fit(x, y, lam=1e-3, roughness=roughness)
    spline = js.fit(
        np.r_[x, 0.5, np.nan],
        np.r_[y, np.nan, 0],
        lam=1e-3,
        roughness=np.r_[np.insert(roughness, 14, roughness[14]), 99],
    )
    assert error(spline(t), expected(t)) < 1e-12
    assert error(spline.std(t), expected.std(t)) < 1e-12


def test_period_counts_observed_sites_and_skips_long_gaps():
    days = pd.date_range("2000-01-01", periods=65, freq="16D")
    wave = pd.Series(np.cos(2 * np.pi * np.arange(65) / 8), days).asfreq("D")
    assert js.pandas.smooth(wave, period="128D").iloc[512] == pytest.approx(0.5, abs=1e-6)
    t = np.r_[0 : 10 : 1 / 48, 365 : 375 : 1 / 48]
    for period in (1, 0.5):
        values = js.smooth(t, np.cos(2 * np.pi * t / period), period=period)
        assert values[240] == pytest.approx(0.5, abs=1e-6)


def test_sites_too_sparse_for_the_period_get_a_fit_and_a_warning():
    x, y = np.arange(30.0), np.where(np.arange(30) % 3, np.nan, wiggle(30)[1])
    with pytest.warns(RuntimeWarning, match="fewer than two observed sites to a period"):
        spline = js.fit(x, y, period=4)
    assert spline.status == js.Status.AT_BOUND
    assert 0 < spline.lam < js.fit(x, y, period=6).lam


def test_offsets_survive_float32():
    t = np.arange(40) / 10
    with jax.enable_x64(False):
        np.testing.assert_allclose(js.smooth(t, 5.4e6 + 0.3 * t, lam=1.0, nu=1), 0.3, rtol=1e-5)
        stamps = np.r_[0, 1_650_000_000 + np.arange(5)]
        values = js.smooth(stamps, [np.nan, 0, 1, 2, 3, 4], lam=1, degree=1)
        np.testing.assert_allclose(values[1:], [0.6, 1.2, 2, 2.8, 3.4], rtol=1e-5)
        burst = np.datetime64("2024-01-01") + np.arange(50) * np.timedelta64(100, "ms")
        with pytest.warns(RuntimeWarning, match="enable x64"):
            js.smooth(np.r_[burst, burst + np.timedelta64(60, "D")], wiggle()[1], lam=1, degree=1)


def test_weak_weights_leave_the_type_to_the_data():
    x, y = (np.float32(a) for a in wiggle(30))

    def smooth(weights):
        return js.smooth(x, y, weights=weights, lam=1.0, degree=1)

    assert (
        smooth(jnp.full(30, 2.0)).dtype == jax.eval_shape(smooth, jnp.full(30, 2.0)).dtype == "f4"
    )


def seasons(rng, rows, kind):
    """128 draws of 46 values, and the same with that many more rows. NaN pads them to one shape."""
    x = np.tile(8.0 * np.arange(46), (128, 1))
    truth = 0.5 - 0.3 * np.cos(2 * np.pi * x / 365)
    y = truth + 0.05 * rng.normal(size=x.shape)
    picks, noise = rng.random(x.shape).argsort()[:, :8], 0.05 * rng.normal(size=(128, 8))
    more_x, more_y, more_truth = (np.take_along_axis(a, picks, 1) for a in (x, y, truth))
    more_x = np.where(np.arange(8) < rows, more_x + 1e-4 * (kind == "near"), np.nan)
    more_y = {"exact": more_y, "near": more_y + noise / 30, "true": more_truth + noise}[kind]
    return np.c_[x, more_x], np.c_[y, more_y]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 2, 4, 8])
def test_repeated_rows_do_not_lure_the_default_but_replicates_count(rows):
    alone = js.fit(*seasons(np.random.default_rng(rows), 0, "exact")).df
    for kind in ("exact", "near"):
        df = js.fit(*seasons(np.random.default_rng(rows), rows, kind)).df
        assert np.mean(df > 40) <= 0.05
        assert np.median(abs(df - alone)) < 0.5
    x, y = seasons(np.random.default_rng(rows), rows, "true")
    spline = js.fit(x, y)
    nearby = np.minimum(*(js.gcv(x, y, lam=spline.lam * factor) for factor in (0.99, 1.01)))
    assert np.mean(spline.gcv <= nearby) > 0.99


@pytest.mark.slow
def test_repeats_are_found_on_uneven_x_and_nowhere_else():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 1, (128, 27)))
    y, blank = np.sin(8 * np.pi * x) + rng.normal(0, 0.07, x.shape), np.full(x.shape, np.nan)
    x, shuffle = np.c_[x, x], rng.permutation(54)
    once, twice = (js.fit(x[:, shuffle], np.c_[y, other][:, shuffle]) for other in (blank, y))
    np.testing.assert_allclose(twice.log_lam, once.log_lam, atol=1e-5)
    counts = rng.poisson(2 + np.sin(8 * x)).astype(float)  # these replicates often agree
    for rows in (np.c_[y, blank], counts):
        spline = js.fit(x, rows)
        nearby = np.minimum(*(js.gcv(x, rows, lam=spline.lam * k) for k in (0.99, 1.01)))
        assert (spline.gcv <= nearby * (1 + 1e-12)).all()


@pytest.mark.slow
def test_neither_a_chance_neighbour_nor_another_weight_makes_a_copy():
    rng, x = np.random.default_rng(0), np.tile(np.r_[:53.0, 20], (128, 1))
    y, weights = np.sin(x / 5) + rng.normal(0, 0.2, x.shape), np.r_[np.ones(53), 3]
    y[:, -1], x[:64, -1] = y[:, 20] + 0.015 * (np.arange(128) < 64), 20 + 9e-5
    spline, flipped = (js.fit(x[:, ::k], y[:, ::k], weights=weights[::k]) for k in (1, -1))
    np.testing.assert_allclose(spline.log_lam, flipped.log_lam, atol=1e-5)
    scores = [js.gcv(x, y, weights=weights, lam=spline.lam * k) for k in (0.99, 1.01)]
    assert (spline.gcv <= np.minimum(*scores) * (1 + 1e-12) + 1e-20).all()


def test_the_result_does_not_depend_on_the_chunks():
    x, y = wiggle(30)
    rows = np.stack([y, -y, *[np.where(np.arange(30) < 4, y, np.nan)] * 2])
    cube = xr.DataArray(rows, {"time": x}, ("pixel", "time"))
    for array in (cube, cube.chunk(pixel=2)):
        with pytest.warns(RuntimeWarning, match="df must lie between 1 and 4"):
            values = js.xarray.smooth(array, "time", df=6, degree=1).compute(
                scheduler="synchronous"
            )
        assert error(values[0], js.smooth(x, y, df=6, degree=1)) < 1e-9
        assert np.isnan(values[2:]).all()
