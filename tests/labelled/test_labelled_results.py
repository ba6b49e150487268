"""Long tables, new points and whole fits, through pandas and xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxspline as js
from jaxspline._labelled import jobs
from tests.support import error, wiggle

pytestmark = pytest.mark.slow

DAYS, Y = np.arange(30.0), wiggle(30)[1]
DATES = pd.date_range("2020-01-01", periods=30, name="time")
LINEAR = {"lam": 2.0, "degree": 1}


@pytest.fixture
def table():
    """Two sites, whose subjects have very different numbers of rows, shuffled."""
    rng, lengths = np.random.default_rng(0), {("a", 1): 9, ("a", 2): 300, ("b", 1): 12}
    keys = [key for key, length in lengths.items() for _ in range(length)]
    table = pd.DataFrame(keys, columns=["site", "subject"]).assign(note="kept")
    table[["age", "height", "mass", "trust"]] = rng.uniform(1, 9, (len(table), 4))
    return table.sample(frac=1, random_state=0)


def test_each_group_equals_its_own_fit(table):
    lam = pd.Series({("b", 1): 3.0, ("a", 1): 1.0, ("a", 2): 2.0})
    options = {"x": "age", "by": ["site", "subject"], "weights": "trust", "lam": lam, "degree": 1}
    result, kept = js.pandas.fit(table, **options), ["site", "subject", "note", "age", "trust"]
    pd.testing.assert_frame_equal(result.fitted[kept], table[kept])
    pd.testing.assert_frame_equal(js.pandas.smooth(table, **options), result.fitted)
    gridded = js.pandas.smooth(table, at=[3.0, 5.0], **options)
    assert list(gridded) == ["site", "subject", "age", "height", "mass"]
    for key, rows in table.groupby(["site", "subject"]):
        spline = js.fit(rows.age, rows.mass, weights=rows.trust, lam=lam[key], degree=1)
        assert error(result.fitted.mass[rows.index], spline.fitted) < 1e-12
        assert error(result.std.mass[rows.index], spline.std(rows.age)) < 1e-12
        assert result.summary.df[(*key, "mass")] == pytest.approx(float(spline.df))
        own = gridded[(gridded.site == key[0]) & (gridded.subject == key[1])]
        assert error(own.mass, spline(own.age)) < 1e-12


def test_a_group_without_points_gets_nan_and_a_status():
    table = pd.DataFrame({"who": ["a", "a", "b", None], "x": [0, 1, 0, 0], "y": [1, 1, np.nan, 5]})
    with pytest.warns(RuntimeWarning, match="too few points"):
        result = js.pandas.fit(table, "x", "who", **LINEAR)
    np.testing.assert_allclose(result.fitted.y, [1, 1, np.nan, np.nan])
    assert result.summary.status.to_dict() == {"a": js.Status.OK, "b": js.Status.TOO_FEW_POINTS}
    with pytest.raises(ValueError, match="by='whom' is not one of the columns"):
        js.pandas.smooth(table, "x", "whom")


def test_memory_follows_the_rows(monkeypatch):
    sizes = []

    def identity(batch, keeps_digits):
        sizes.append(batch.y.size)
        return {"fitted": batch.y}

    monkeypatch.setattr(jobs, "smooth", identity)
    who = np.r_[np.zeros(100_000, int), 1 + np.arange(10_000) // 10]
    table = pd.DataFrame({"who": who, "y": np.arange(len(who), dtype=float)})
    pd.testing.assert_frame_equal(js.pandas.smooth(table, by="who"), table)
    assert sorted(sizes) == [10_000, 100_000]


def test_a_series_on_new_dates():
    series, at = pd.Series(Y, DATES, name="level").drop(DATES[10:20]), DATES[::7]
    result = js.pandas.fit(series, at=at, max_gap="5D", time_unit="D", **LINEAR)
    spline = js.fit(np.delete(DAYS, range(10, 20)), series.to_numpy(), **LINEAR)
    expected = pd.Series(np.array(spline(DAYS[::7], max_gap=5)), at, name="level")
    pd.testing.assert_series_equal(result.fitted, expected)
    assert result.std.isna().tolist() == [False, False, True, False, False]
    assert result.summary.lam.to_dict() == {"level": 2.0}
    pd.testing.assert_series_equal(
        js.pandas.smooth(series_or_frame=series, **LINEAR), js.pandas.smooth(series, **LINEAR)
    )


@pytest.fixture
def cube():
    values = Y[:, None] * np.arange(1, 5)
    return xr.DataArray(
        values, {"time": DATES, "pixel": [*"pqrs"]}, name="ndvi", attrs={"units": "1"}
    )


def test_a_lazy_fit_runs_each_chunk_once(cube, monkeypatch):
    calls, run = [], jobs.fit
    monkeypatch.setattr(jobs, "fit", lambda batch: calls.append(1) or run(batch))
    lazy = js.xarray.fit(cube.chunk(pixel=2), "time", DATES[::7], time_unit="D", **LINEAR)
    assert not calls
    result, spline = lazy.compute(), js.fit(DAYS, cube.values[:, 2:], axis=0, **LINEAR)
    assert len(calls) == 2
    assert result.fitted.dims == cube.dims and result.indexes["time"].equals(DATES[::7])
    assert (result.status.dtype, result.fitted.attrs) == (np.int32, cube.attrs)
    assert error(result.fitted[:, 2:], spline(DAYS[::7])) < 1e-12
    assert error(result["std"][:, 2:], spline.std(DAYS[::7])) < 1e-12
    assert error(result.noise_variance[2:], spline.noise_variance) < 1e-12


def test_a_dataset_and_points_of_every_form(cube):
    bounds = xr.DataArray(np.c_[DATES, DATES.shift()], dims=("time", "side"))
    dataset = xr.Dataset({"ndvi": cube, "time_bnds": bounds, "sensor": ("time", ["A"] * 30)})
    smoothed = js.xarray.smooth(dataset, "time", time_unit="D", **LINEAR)
    xr.testing.assert_identical(smoothed.drop_vars("ndvi"), dataset.drop_vars("ndvi"))
    own_day = xr.DataArray(DATES[[3, 9, 4, 20]], {"pixel": cube.pixel})
    for at in (DATES[5], DATES[::9], own_day, xr.DataArray(DATES[:2], dims="visit")):
        values = js.xarray.smooth(dataset, "time", at, time_unit="D", **LINEAR)
        assert list(values) == ["ndvi"]
        xr.testing.assert_allclose(values.ndvi, smoothed.ndvi.sel(time=at))


def test_pins_cycles_and_losses_take_labels(cube):
    start = xr.DataArray([0.0, 1, 2, 3], {"pixel": cube.pixel})
    options = {
        "cycle": "20D",
        "loss": js.Expectile(0.2 + start / 10),
        "pins": [js.Pin(DATES[2], start)],
    }
    values = js.xarray.smooth(cube.chunk(pixel=2), "time", time_unit="D", **options, **LINEAR)
    plain = {"cycle": 20, "loss": js.Expectile(np.r_[0.4, 0.5]), "pins": [js.Pin(2, np.r_[2, 3])]}
    assert (
        error(values[:, 2:], js.smooth(DAYS, cube.values[:, 2:], axis=0, **plain, **LINEAR)) < 1e-12
    )
