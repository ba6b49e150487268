import sys

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.distributed import Client

import jaxspline as js
from tests.support import error, wiggle

DAYS, Y = np.arange(30.0) ** 1.2 // 1, wiggle(30)[1]
DATES = pd.DatetimeIndex(pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D"), name="time")
COLUMNS = np.stack([Y, np.where(np.arange(30) == 4, np.nan, Y**2)], axis=1)


@pytest.mark.parametrize(
    "index", [DATES, DATES.tz_localize("UTC"), DATES.to_period("D"), DATES - DATES[0]], ids=type
)
@pytest.mark.parametrize("period", ["20D", pd.Timedelta(days=20), np.timedelta64(480, "h")])
def test_a_frame_keeps_its_labels(index, period):
    frame = pd.DataFrame(COLUMNS, index, ["a", "b"]).astype({"b": "Float64"})
    expected = pd.DataFrame(
        np.array(js.smooth(DAYS, COLUMNS, period=20, axis=0)), index, frame.columns
    )
    pd.testing.assert_frame_equal(js.pandas.smooth(frame, period=period), expected)


def test_derivatives_are_per_second_unless_told():
    series = pd.Series(Y, DATES, name="level")
    daily = js.pandas.smooth(series, period=20, nu=1, time_unit="D")
    assert daily.name == "level"
    assert error(daily, js.smooth(DAYS, Y, period=20, nu=1)) < 1e-12
    assert error(86400 * js.pandas.smooth(series, period="20D", nu=1), daily) < 1e-12


def test_labelled_options_are_aligned():
    frame, weights = pd.DataFrame(COLUMNS, DAYS, ["a", "b"]), pd.Series(1 + DAYS, DAYS)
    smoothed = js.pandas.smooth(frame, weights=weights[::-1], lam=pd.Series({"b": 9.0, "a": 1.0}))
    assert error(smoothed, js.smooth(DAYS, COLUMNS, weights=1 + DAYS, lam=[1, 9], axis=0)) < 1e-13


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.DataFrame({"a": [1.0, 2.0], "city": ["x", "y"]}), {}, "column 'city'"),
        (pd.Series([1.0, 2.0], ["x", "y"]), {}, "the index"),
        (pd.Series([1.0, 2.0], [[0, 0], [0, 1]]), {}, "several levels"),
        (pd.Series([1.0, 2.0]), {"axis": 0}, "axis is not an option"),
        (pd.Series([1.0, 2.0]), {"weights": pd.Series([1.0], [5])}, "labels of weights"),
        ([1.0, 2.0], {}, "expected a pandas"),
    ],
)
def test_pandas_faults_name_their_cause(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.pandas.smooth(data, **options)


@pytest.fixture
def stack():
    values = COLUMNS[:, :, None] * np.arange(1, 5)
    coords = {"time": DATES, "row": ["p", "q"]}
    return xr.DataArray(values, coords, ("time", "row", "column"), "ndvi", {"units": "1"})


def test_an_array_keeps_its_labels(stack):
    lam = xr.DataArray([1.0, 9.0], {"row": ["p", "q"]})
    weights = xr.DataArray(1 + DAYS, {"time": DATES})
    smoothed = js.xarray.smooth(stack, "time", lam=lam, weights=weights, time_unit="D")
    expected = js.smooth(DAYS, stack.values, lam=[[1], [9]], weights=1 + DAYS, axis=0)
    xr.testing.assert_allclose(smoothed, stack.copy(data=np.array(expected)))
    assert (smoothed.name, smoothed.attrs) == (stack.name, stack.attrs)
    dataset = xr.Dataset({"ndvi": stack, "lam": lam})
    both = js.xarray.smooth(dataset, "time", lam=lam, weights=weights, time_unit="D")
    xr.testing.assert_identical(both, dataset.assign(ndvi=smoothed))


def test_a_dask_array_stays_lazy_and_runs_on_a_cluster(stack):
    lazy = js.xarray.smooth(stack.chunk(row=1), "time", period="20D")
    assert lazy.chunks == ((30,), (1, 1), (4,))
    expected = js.xarray.smooth(stack, "time", period="20D")
    with Client(n_workers=1, host="127.0.0.1", scheduler_port=0, dashboard_address=None):
        computed = lazy.compute()
    assert computed.dtype == np.float64  # although x64 is off in the worker
    assert error(computed, expected) < 1e-13
    with jax.enable_x64(False):
        split = js.xarray.smooth(stack.chunk(time=7), "time", period="20D")
    assert split.dtype == split.compute().dtype == np.float32
    assert error(split, expected) < 1e-5


def test_xarray_faults_name_their_cause(stack):
    with pytest.raises(ValueError, match="not one of the dimensions"):
        js.xarray.smooth(stack, "depth")
    with pytest.raises(ValueError, match="each chunk on its own"):
        js.xarray.smooth(stack.chunk(row=1), "time", pooled=True)


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("pandas", "pandas", lambda: js.pandas.smooth(None)),
        ("xarray", "xarray", lambda: js.xarray.smooth(None, "time")),
        ("matplotlib.pyplot", "plot", lambda: js.plot.frequency_response(1.0)),
    ],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"jaxspline\[{extra}\]"):
        use()
