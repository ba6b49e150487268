import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxspline as js
from jaxspline.compat import dplr
from tests.support import error, golden, is_error


def call(case):
    inputs = {name: np.array(value, float) for name, value in case["inputs"].items()}
    return getattr(dplr, case["function"])(**inputs, **case["args"])


@golden("dplr", lambda case: "caps" in case["function"] and not is_error(case))
def test_recorded_splines(case):
    fitted = call(case)
    if case.get("output_order") == "sorted by x":
        fitted = fitted[np.argsort(case["inputs"]["x"])]
    assert error(fitted, case.get("exact", case["outputs"])["fitted"]) < 1e-9


@golden("dplr", is_error)
def test_errors_are_refused(case):
    with pytest.raises(ValueError, match=r"3 data points|nyrs|\[0, 1\]|distinct|missing"):
        call(case)


@golden("dplr", lambda case: case["function"] == "gini.coef")
def test_recorded_gini(case):
    value = dplr.gini_coef(np.array(case["inputs"]["y"], float))
    np.testing.assert_allclose(value, np.array(case["outputs"]["value"], float), atol=1e-13, rtol=0)


@golden("dplr", lambda case: case["function"] == "detrend")
def test_recorded_detrending(case):
    args = {name: value for name, value in case["args"].items() if name != "method"}
    result, outputs = dplr.detrend(np.array(case["inputs"]["y"], float), **args), case["outputs"]
    measured = ~np.isnan(result.rwi)
    assert error(result.curves[measured], outputs["curve"]) < 1e-7
    assert error(result.rwi[measured], outputs["index"]) < 1e-7
    assert result.used_mean == (outputs["model"]["method"] == "Mean")


def test_caps_of_three_points_is_the_true_spline():
    y = [1.0, 3.0, 2.0]
    assert error(dplr.caps(y, nyrs=3), js.smooth([0, 1, 2], y, period=3)) < 1e-13


@pytest.fixture
def rings():
    years = np.arange(60)
    widths = 1 + np.exp(-years / 20) + 0.2 * np.sin(years**2)
    table = pd.DataFrame({"whole": widths, "short": widths, "gap": widths}, index=1900 + years)
    table.loc[:1909, "short"] = table.loc[1950:, "short"] = table.loc[1920:1924, "gap"] = np.nan
    table["collapse"] = np.where(years < 30, 2.0, 0.02)
    return table


def test_each_series_of_a_table_has_its_own_span(rings):
    result = dplr.detrend(rings)
    assert result.nyrs.to_dict() == {"whole": 40, "short": 26, "gap": 40, "collapse": 40}
    assert error(result.curves["short"].dropna(), dplr.caps(rings["short"].dropna(), 26)) < 1e-12
    assert (
        error(
            result.curves["gap"].dropna(),
            js.smooth(rings.index, rings["gap"], lam=js.lam_from_period(40))[
                rings["gap"].notna().to_numpy()
            ],
        )
        < 1e-12
    )
    pd.testing.assert_frame_equal(result.rwi, rings / result.curves)
    pd.testing.assert_frame_equal(result.rwi.isna(), rings.isna())


def test_a_curve_that_dips_below_zero_falls_back_only_when_dividing(rings):
    ratio = dplr.detrend(rings, nyrs=20)
    assert ratio.used_mean.tolist() == [False, False, False, True]
    np.testing.assert_allclose(ratio.curves["collapse"], 1.01)
    logs = np.log(rings) - 25
    difference = dplr.detrend(logs, nyrs=20, difference=True)
    assert not difference.used_mean.any()
    assert error(difference.rwi["whole"], logs["whole"] - dplr.caps(logs["whole"], 20)) < 1e-10


@pytest.mark.slow
def test_the_gini_of_a_detrended_table_is_differentiable(rings):
    def gini(f):
        return dplr.gini_coef(dplr.detrend(rings.to_numpy(), f=f).rwi.T).sum()

    slope = (gini(0.5 + 1e-6) - gini(0.5 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(gini))(0.5) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("table", [pd.DataFrame, xr.DataArray])
@pytest.mark.parametrize("option", [pd.Series, xr.DataArray])
def test_options_follow_the_labels_of_the_trees(rings, table, option):
    rings = rings.rename_axis(index="year", columns="tree")
    nyrs = pd.Series([10.0, 20, 30, 40], rings.columns)
    f = nyrs / 50
    backwards = option(nyrs[::-1]), option(f[::-1])
    expected = dplr.detrend(rings.values, nyrs.values, f.values).curves
    np.testing.assert_array_equal(dplr.detrend(table(rings), *backwards).curves, expected)
    trees = rings.fillna(1).T
    expected = dplr.caps(trees.values, nyrs.values, f.values)
    assert error(dplr.caps(table(trees), *backwards), expected) == 0
    assert error(dplr.ffcsaps(table(trees), None, *backwards), expected) == 0
    assert error(dplr.ads(table(trees), backwards[0]), dplr.ads(trees.values, nyrs.values)) == 0
    assert error(dplr.p_from_nyrs(option(nyrs), backwards[1]), dplr.p_from_nyrs(nyrs, f)) == 0


def test_years_in_the_wrong_place_are_named(rings):
    with pytest.warns(RuntimeWarning, match="column 'index' of rwl seems to hold the years"):
        dplr.detrend(rings.iloc[:, :3].reset_index())
    with pytest.warns(RuntimeWarning, match="years run along axis 1"):
        dplr.detrend(rings.fillna(1).T)
    for function in (dplr.caps, dplr.ffcsaps):
        for table in (rings.fillna(1), xr.DataArray(rings.fillna(1))):
            with pytest.warns(RuntimeWarning, match=r"years run along axis 0.*y\.T"):
                function(table)
    assert dplr.caps(rings.fillna(1).T.reset_index(drop=True)).shape == (4, 60)


@pytest.mark.slow
def test_the_gradient_in_nyrs_is_that_at_the_rounded_value(rings):
    y = rings["whole"].to_numpy()
    slope = (dplr.ffcsaps(y, nyrs=20 + 1e-4) - dplr.ffcsaps(y, nyrs=20 - 1e-4))[7] / 2e-4
    for curve in (dplr.caps, lambda y, nyrs: dplr.detrend(y, nyrs).curves):
        gradient = jax.grad(lambda nyrs, curve=curve: curve(y, nyrs)[7])
        assert gradient(20.6) == pytest.approx(slope, rel=1e-5)
        assert gradient(20.6 / 60) == pytest.approx(60 * slope, rel=1e-5)


def test_concrete_input_gives_float64_with_x64_off():
    y = np.sin(np.arange(60.0) ** 2)
    expected = dplr.caps(y)
    with jax.enable_x64(False):
        concrete, traced = dplr.caps(y), jax.jit(jax.vmap(dplr.caps))(y[None])
        assert not jax.config.jax_enable_x64
    assert (concrete.dtype, traced.dtype) == (np.float64, np.float32)
    assert error(concrete, expected) == 0
    assert error(traced[0], expected) < 1e-5


def test_the_parameters_convert_both_ways():
    nyrs, f = np.array([2.0, 10.0, 300.0]), 0.3
    p, cook = dplr.p_from_nyrs(nyrs, f), dplr.cook_p_from_nyrs(nyrs, f)
    np.testing.assert_allclose(p / (1 - p), 2 * cook)
    np.testing.assert_allclose([dplr.cook_p_from_p(p), dplr.p_from_cook_p(cook)], [cook, p])
    np.testing.assert_allclose(dplr.nyrs_from_p(p, f), nyrs, rtol=1e-7)
    np.testing.assert_allclose(dplr.cook_response(1 / nyrs, cook), f)
    cosine = np.cos(2 * np.pi * 0.07)
    formula = 1 - 1 / (1 + cook * (cosine + 2) / (6 * (cosine - 1) ** 2))
    np.testing.assert_allclose(dplr.cook_response(0.07, cook), formula)


@pytest.mark.parametrize("nyrs", [4, 16, 64])
def test_white_noise_follows_cook_and_peters_response(nyrs):
    """The first experiment of dplR's vignette."""
    n, cook = 1536, dplr.cook_p_from_nyrs(nyrs)
    noise = np.random.default_rng(nyrs).normal(size=(500, n))

    def response(smoothed):
        spectra = [abs(np.fft.rfft(a * np.hanning(n))).mean(axis=0) for a in (smoothed, noise)]
        return spectra[0] / spectra[1]

    measured = response(dplr.ffcsaps(noise, nyrs=nyrs))
    assert abs(measured - dplr.cook_response(np.fft.rfftfreq(n), cook)).max() < 0.01
    assert measured[n // nyrs] == pytest.approx(0.5, abs=0.01)
    mistaken = js.smooth(np.arange(n), noise, p=min(cook, 1))
    assert abs(response(np.asarray(mistaken))[n // nyrs] - 0.5) > 0.1


@golden("dplr_ads")
def test_recorded_age_dependent_splines(case):
    y, options = np.array(case["y"]), {"pos_slope": case["pos_slope"]}
    assert error(dplr.ads(y, case["nyrs0"], **options), case["curve"]) < 5e-4
    table = np.stack([np.r_[y, [np.nan] * 9], np.r_[[np.nan] * 9, y]], axis=1)
    result = dplr.detrend(table, case["nyrs0"], method="AgeDepSpline", **options)
    assert error(result.curves[:-9, 0], case["curve"]) < 5e-4
    assert error(result.rwi[9:, 1], y / case["curve"]) < 5e-4


def test_years_without_a_row_are_years_without_a_ring():
    years = np.r_[1900:1905, 1915:1920]
    result = dplr.detrend(pd.Series(3 - (years - 1900) / 10, years))
    np.testing.assert_allclose(result.rwi, 1)
    assert result.nyrs == 13


def test_a_lone_series_takes_the_nyrs_that_bears_its_name():
    widths = pd.Series(2 + np.sin(np.arange(30.0)), name="b")
    nyrs = pd.Series({"a": 20, "b": 7, "c": 12})
    assert dplr.detrend(widths, nyrs).nyrs == 7
