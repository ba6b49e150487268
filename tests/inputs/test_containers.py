"""A mask, a unit, a fill value, a zone or a label is honoured, or else named."""

import datetime
import pickle
import sys
import warnings

import astropy.time
import astropy.units
import cftime
import dask.array
import dateutil.tz
import numpy as np
import pandas as pd
import pint
import polars
import pytest
import xarray as xr
from astropy.utils.masked import Masked

import jaxspline as js
from jaxspline._inputs.units import Units
from tests.support import error, wiggle

with warnings.catch_warnings():  # its wheel may have been built for another NumPy
    warnings.simplefilter("ignore", RuntimeWarning)
    import netCDF4

SPIKE = np.ma.array([1.0, 1, 100, 1, 1], mask=[0, 0, 1, 0, 0])
I, Y = np.arange(30.0), wiggle(30)[1]  # noqa: E741
DAYS = pd.date_range("2021-02-01", periods=30)
REGISTRY = pint.UnitRegistry()


def netcdf_variable():
    file = netCDF4.Dataset("unused", "w", diskless=True)
    file.createDimension("x", 5)
    variable = file.createVariable("y", float, "x")
    variable[:] = SPIKE
    return variable


@pytest.mark.parametrize(
    "make",
    [
        lambda: Masked(SPIKE.data, SPIKE.mask),
        lambda: [Masked(SPIKE.data, SPIKE.mask)],
        netcdf_variable,
        lambda: dask.array.from_array(SPIKE, chunks=2),
        lambda: polars.Series([1, 1, None, 1, 1]),
        lambda: [1, 1, np.ma.masked, 1, 1],
        lambda: xr.DataArray(SPIKE.data, attrs={"missing_value": [100, -1]}),
    ],
    ids=["astropy", "a list of astropy", "netCDF4", "dask", "polars", "a list", "xarray"],
)
def test_a_masked_entry_is_missing(make):
    np.testing.assert_allclose(js.smooth(np.arange(5), make(), lam=1.0), 1)


@pytest.mark.parametrize("name", ["_FillValue", "missing_value", "nodata", "fill_value"])
def test_a_declared_fill_value_is_missing_and_stale_attributes_go(name):
    attributes = {name: -3000, "scale_factor": 2, "add_offset": 7, "units": "K", "valid_max": 5000}
    packed = xr.DataArray(np.int16([5000, 5000, -3000, 5000, 5000]), dims="t", attrs=attributes)
    for array in (packed, packed.chunk()):
        values = js.xarray.smooth(array, "t", lam=1.0)
        np.testing.assert_allclose(values, 5000)
        assert values.attrs == {"scale_factor": 2, "add_offset": 7, "units": "K"}
    assert js.xarray.smooth(packed, "t", lam=1.0, nu=1).attrs == {"scale_factor": 2}


@pytest.mark.parametrize("quantity", [astropy.units.Quantity, REGISTRY.Quantity])
def test_units_are_converted_or_named(quantity):
    spline, bare = js.fit(quantity(I, "nm"), Y, lam=9.0), js.fit(I, Y, lam=9.0)
    assert error(spline(quantity(10 * I, "angstrom")), bare(I)) < 1e-13
    assert spline.integrate(0, quantity(0.02, "um")) == pytest.approx(float(bare.integrate(0, 20)))
    with pytest.raises(TypeError, match=r"t is in (s|second), which cannot be converted"):
        spline(quantity(I, "s"))
    with pytest.warns(RuntimeWarning, match=r"t is in (nm|nanometer), which is dropped"):
        bare(quantity(I, "nm"))
    with pytest.warns(RuntimeWarning, match=r"y is in (K|kelvin)"):
        js.fit(I, quantity(Y, "K"), lam=9.0)
    expected = js.smooth(I, Y, period=10)
    for x in (quantity(I, "day"), DAYS):
        for period in (quantity(240, "hour"), np.timedelta64(240, "h")):
            assert error(js.smooth(x, Y, period=period), expected) < 1e-12


@pytest.mark.parametrize("period", ["10D", pd.offsets.Day(10), pd.offsets.Hour(240)], ids=repr)
def test_durations_and_calendars_work_everywhere(period):
    expected, dates = (
        js.smooth(I, Y, period=10),
        cftime.num2date(I, "days since 2021-02-01", "360_day"),
    )
    for x in (DAYS, dates, polars.Series(DAYS.to_numpy())):
        assert error(js.smooth(x, Y, period=period), expected) < 1e-12
        series = pd.Series(Y, np.asarray(x))
        assert error(js.pandas.smooth(series, period=period), expected) < 1e-12
        array = xr.DataArray(Y, {"time": np.asarray(x)})
        assert error(js.xarray.smooth(array, "time", period=period), expected) < 1e-12


def test_a_calendar_is_kept():
    dates = cftime.num2date(I, "days since 2021-02-01", "360_day")
    spline = js.fit(dates, I, lam=9.0)
    assert spline.argmax() == dates[-1]
    with pytest.raises(TypeError, match="360_day"):
        spline(DAYS)


def test_a_time_without_a_zone_meets_one_with():
    zoned = DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")
    by_polars = (
        polars.Series(DAYS.to_numpy())
        .dt.replace_time_zone("UTC")
        .dt.convert_time_zone("Asia/Tokyo")
    )
    for x, t in ((zoned, DAYS), (DAYS, zoned), (DAYS, list(zoned)), (by_polars, DAYS)):
        spline = js.fit(x, Y, period="10D")
        with pytest.warns(RuntimeWarning, match="Asia/Tokyo"):
            assert error(spline(t), spline.fitted) < 1e-13


@pytest.mark.parametrize(
    "zone",
    [
        "Europe/Berlin",
        dateutil.tz.gettz("Europe/Berlin"),
        dateutil.tz.tzoffset("IST", 19800),
        datetime.timezone(datetime.timedelta(hours=2), "CET"),
        datetime.timezone(datetime.timedelta(hours=-3), "ship's time"),
    ],
    ids=str,
)
@pytest.mark.parametrize("container", [pd.DatetimeIndex, pd.CategoricalIndex])
def test_strings_are_read_on_the_clock_of_x(zone, container):
    times = DAYS.tz_localize(zone)
    texts = DAYS.strftime("%Y-%m-%d").tolist()
    spline = pickle.loads(pickle.dumps(js.fit(container(times), Y, period="10D")))
    assert error(spline(texts), spline.fitted) < 1e-12
    found = js.pandas.smooth(pd.Series(Y, container(times)), at=texts, period="10D")
    assert found.index.equals(times) and error(found, spline.fitted) < 1e-12
    array = xr.DataArray(Y, {"time": container(times)}, "time")
    assert error(js.xarray.smooth(array, "time", texts, period="10D"), spline.fitted) < 1e-12


@pytest.mark.parametrize(
    "zone", ["tzfile('/usr/share/zoneinfo/Europe/Berlin')", "tzoffset('X', 3600)", "+01:00"]
)
def test_a_zone_as_older_pickles_name_it(zone):
    texts = [["2021-02-01 01:00"], ["2021-02-01T02:00+02:00"]]
    points = Units("M", "s", 1.0, zone).points(texts, "t")
    assert points.shape == (2, 1) and (points == np.datetime64("2021-02-01")).all()


def test_a_spline_on_dates_takes_strings(monkeypatch):
    spline = js.fit(DAYS, Y, period="10D")
    in_calendar = js.fit(cftime.num2date(I, "days since 2021-02-01", "360_day"), Y, period="10D")
    assert error(in_calendar("2021-02-30"), spline.fitted[-1]) < 1e-12
    assert spline("20210205") == spline(DAYS[4])
    assert spline.integrate("2021-02-03", "2021-02-09") == spline.integrate(DAYS[2], DAYS[8])
    texts = np.array(DAYS.strftime("%Y-%m-%d"), str)
    assert error(js.smooth(DAYS, Y, at=texts, period="10D"), spline.fitted) < 1e-12
    with pytest.raises(ValueError, match="t must hold ISO dates"):
        spline("03/02/2021")
    expected = spline.argmax(DAYS[11], DAYS[19])
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert spline.argmax("2021-02-12", "2021-02-20") == expected


def test_month_starts_do_not_pass_for_milliseconds_in_silence():
    with pytest.warns(RuntimeWarning, match="read as milliseconds"):
        assert Units("M", "s", 1.0).length("3MS", "max_gap") == 0.003


def test_labelled_arguments_follow_their_labels():
    values, weights = pd.Series([100, 10, 30]), pd.Series([1, 8, 1])
    assert js.gini(values.sort_values(), weights=weights) == pytest.approx(0.452, abs=1e-3)
    with pytest.warns(RuntimeWarning, match="each has length 1"):
        js.gini(values.to_frame())
    with pytest.warns(RuntimeWarning, match="matched by position"):
        js.gini(values, weights=weights.set_axis([7, 8, 9]))
    expected = js.smooth(I, Y, weights=1 + I, lam=9.0)
    x, y, w = pd.Series(I), pd.Series(Y), pd.Series(1 + I)
    assert error(js.smooth(x[::-1], y, weights=w[::-1], lam=9.0), expected) < 1e-13


@pytest.mark.parametrize("chunks", [None, 2])
def test_plain_arrays_follow_the_dims_and_labelled_ones_their_names(chunks):
    rng = np.random.default_rng(0)
    y, weights, roughness = rng.normal(size=(6, 6)), rng.random((6, 6)), rng.random((5, 6))
    expected = js.smooth(I[:6], y, weights=weights, roughness=roughness, lam=1.0, axis=0, degree=1)
    dims = ("time", "pixel")
    array = xr.DataArray(y, dims=dims)
    array = array.chunk(pixel=chunks) if chunks else array
    for data, w, r in [
        (array, weights, roughness),
        (array, xr.DataArray(weights, dims=dims).T, xr.DataArray(roughness, dims=dims).T),
        (array.T, weights.T, xr.DataArray(roughness, dims=("interval", "pixel"))),
    ]:
        values = js.xarray.smooth(data, "time", weights=w, roughness=r, lam=1.0, degree=1)
        assert values.dims == data.dims
        assert error(values.transpose(*dims), expected) < 1e-13


def test_three_centuries_of_nanoseconds():
    index = pd.DatetimeIndex([f"{year}-01-01" for year in range(1700, 2000, 10)]).as_unit("ns")
    smoothed = js.pandas.smooth(pd.Series(Y, index), lam=1e3, time_unit="Y")
    assert error(smoothed, js.smooth(10 * I, Y, lam=1e3)) < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.pandas.smooth(pd.Series(Y, DAYS.astype(str))), "strings; parse dates first"),
        (lambda: js.smooth(astropy.time.Time(DAYS.to_numpy()), Y), r"pass its \.datetime64"),
        (lambda: js.pandas.smooth(pd.Series(Y, DAYS), period=10), "got 10 s .*'10D'"),
        (lambda: js.smooth(DAYS, Y, period=pd.offsets.MonthEnd()), "fixed length"),
    ],
)
def test_a_refusal_says_what_to_do(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
