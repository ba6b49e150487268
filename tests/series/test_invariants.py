"""What must not change a fit: a missing row, an offset, or the chunks."""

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
