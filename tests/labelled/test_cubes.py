"""Awkward cubes, `x`, and `reduce`. x64 is off."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxspline as js
from tests.support import error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_x64")]

RNG, LINEAR = np.random.default_rng(0), {"degree": 1, "lam": 2.0}
DATES = pd.date_range("2024-01-01", periods=20, name="time")
HOUR = np.timedelta64(1, "h")
PRESSURE, VALUES = np.cumsum(RNG.uniform(1, 3, (6, 20)), axis=1), RNG.normal(size=(6, 20))


def never(*_, **__):
    raise AssertionError("this should have stayed lazy")


@pytest.mark.parametrize("seed", range(4))
def test_any_coordinate_may_be_x_whatever_the_chunks(seed):
    rng, dims = np.random.default_rng(seed), ("N_PROF", "N_LEVELS")

    def chunked(values):
        return xr.Variable(dims, values).chunk({dim: int(rng.integers(2, 9)) for dim in dims})

    labels = chunked(np.full((6, 20), "good", object))
    coords = {"PRES": chunked(PRESSURE), "flag": labels, "nominal": ("N_LEVELS", PRESSURE[0])}
    cube = xr.DataArray(chunked(VALUES), coords, name="TEMP")
    for name, x in (("PRES", PRESSURE), ("nominal", PRESSURE[0])):
        with dask.config.set(scheduler=never):
            lazy = js.xarray.smooth(cube, "N_LEVELS", x=name, **LINEAR)
        for found in (lazy, js.xarray.smooth(cube.compute(), "N_LEVELS", x=cube[name], **LINEAR)):
            assert error(found, js.smooth(x, VALUES, **LINEAR)) < 1e-5
    dataset = cube.drop_vars("flag").reset_coords("PRES")
    gridded = js.xarray.smooth(dataset, "N_LEVELS", [5.0, 9.0], x="PRES", **LINEAR)
    assert gridded.PRES.values.tolist() == [5, 9]
    assert error(gridded.TEMP, js.smooth(PRESSURE, VALUES, at=[5.0, 9.0], **LINEAR)) < 1e-5
    with pytest.raises(ValueError, match="name of one of the coordinates"):
        js.xarray.smooth(cube, "N_LEVELS", x="DEPTH")


def test_points_with_a_zone():
    zoned = DATES.tz_localize("Asia/Tokyo")
    cube = xr.DataArray(VALUES, {"time": zoned}, ("pixel", "time")).chunk(pixel=3)
    whole = js.xarray.smooth(cube, "time", time_unit="D", **LINEAR)
    for at in (
        zoned[2:5],
        zoned[2:5].tz_convert("UTC"),
        cube.time[2:5],
        ["2024-01-03", "2024-01-04", "2024-01-05"],
    ):
        assert (
            error(js.xarray.smooth(cube, "time", at, time_unit="D", **LINEAR), whole[:, 2:5]) < 1e-5
        )
    assert (
        error(js.xarray.smooth(cube, "time", zoned[2], time_unit="D", **LINEAR), whole[:, 2]) < 1e-5
    )


@pytest.fixture
def cube():
    return xr.DataArray(VALUES.copy(), {"depth": PRESSURE[0].copy()}, ("pixel", "depth"))


@pytest.mark.parametrize("lazy_part", ["data", "lam"])
def test_a_lazy_call_keeps_its_arguments_as_they_were(cube, lazy_part):
    weights = PRESSURE[1].copy()
    roughness = PRESSURE[2, 1:].tolist()
    at = PRESSURE[3].copy()
    lam = xr.DataArray(np.arange(1.0, 7), dims="pixel")
    x = xr.DataArray(PRESSURE[4].copy(), dims="depth", name="x")
    fill = np.array(5.0)
    options = {"weights": weights, "roughness": roughness, "x": x, "fill_value": fill, "degree": 1}
    options["extrapolate"] = "nan"
    expected = js.xarray.smooth(cube, "depth", at.copy(), lam=lam, **options)
    assert (expected == 5).any()
    if lazy_part == "data":
        lazy = js.xarray.smooth(cube.chunk(), "depth", at, lam=lam, **options)
    else:
        lazy = js.xarray.smooth(cube, "depth", at, lam=lam.chunk(), **options)
    for array in (weights, at, lam.data, x.data, fill, cube.data):
        array *= 3
    roughness.reverse()
    xr.testing.assert_identical(lazy.compute(), expected)


def test_a_lazy_reduce_is_as_in_memory_or_raises(cube):
    def reduced(data, function):
        return js.xarray.reduce(data, "depth", function, **LINEAR).compute()

    def trend(spline):
        return ["up" if slope > 0 else "down" for slope in spline(PRESSURE[0, 5], nu=1)]

    def in_chunks(trial, real):
        return lambda spline: np.full(spline.lam.shape, trial if spline.lam[0] == 1 else real)

    lazy = cube.chunk(pixel=3)
    assert reduced(lazy, trend).values.tolist() == reduced(cube, trend).values.tolist()
    for trial, real in (("up", "down"), (0.5, 2), (0, 2.0)):
        assert (reduced(lazy, in_chunks(trial, real)) == real).all()
    day = np.datetime64("2024-01-01")
    for trial, real in ((0, 0.5), (0, np.nan), (True, 2), (0.0, day), (day, day + HOUR), (0, "1")):
        with pytest.raises(TypeError, match="always return one type"):
            reduced(lazy, in_chunks(trial, real))
    with pytest.raises(ValueError, match=r"each chunk alone.*cannot close over"):
        reduced(lazy, lambda spline: spline.lam * np.ones(6))


@pytest.mark.parametrize("shape", [(1,), (6,), (1, 1), (2, 3)])
def test_reduce_names_the_way_to_one_value_for_each_series(shape):
    values = VALUES[: np.prod(shape)].reshape(*shape, 20)
    cube = xr.DataArray(values, dims=[*"ab"[: len(shape)], "t"])
    for data in (cube, cube.chunk(a=1)):
        with pytest.raises(ValueError, match=r"spline\.max\(\).*t\[\.\.\., None\]"):
            js.xarray.reduce(data, "t", lambda spline: spline(spline.argmax()), **LINEAR)
        with pytest.raises(ValueError, match=r"spline\.integrate\(\)"):
            js.xarray.reduce(data, "t", lambda spline: spline.integrate(*spline.domain), **LINEAR)


def test_a_cube_warns_once_of_values_filled_from_nothing(cube):
    cube["depth"] = np.arange(20.0)
    cube[:, :2] = np.nan
    assert js.xarray.smooth(cube, "depth", **LINEAR).notnull().all()  # a short run passes
    cube[:, :4] = np.nan
    dataset = xr.Dataset({"a": cube, "b": cube})
    for data in (dataset, dataset.chunk(pixel=3)):
        with pytest.warns(RuntimeWarning, match="extrapolate") as caught:
            found = js.xarray.smooth(data, "depth", **LINEAR).compute()
        assert len(caught) == 1
        assert found.equals(js.xarray.smooth(data, "depth", extrapolate="natural", **LINEAR))


def test_an_index_that_pandas_does_not_have(cube):
    places = {"lat": ("pixel", PRESSURE[:, 0]), "lon": ("pixel", PRESSURE[:, 1])}
    indexed = cube.assign_coords(places).set_xindex([*places], xr.indexes.NDPointIndex)
    expected = js.smooth(PRESSURE[0], VALUES, at=[5.0, 9.0], **LINEAR)
    for data in (indexed, indexed.chunk()):
        found = js.xarray.smooth(data, "depth", [5.0, 9.0], weights=xr.ones_like(indexed), **LINEAR)
        assert error(found, expected) < 1e-5 and "lat" in found.xindexes


def test_reduce_makes_a_lazy_map_of_dates():
    peaks = RNG.integers(3, 17, (2, 3))
    values = -abs(np.arange(20.0)[:, None, None] - peaks)
    stack = xr.DataArray(values, {"time": DATES, "y": [7, 8]}, ("time", "y", "x"), "ndvi")
    with dask.config.set(scheduler=never):
        lazy = js.xarray.reduce(
            stack.chunk(y=1, time=9),
            "time",
            lambda spline: {"peak": spline.argmax(), "fall": spline(DATES[18], nu=1)},
            time_unit="D",
            degree=1,
            lam=1e-4,
        )
    assert lazy.peak.dims == ("y", "x") and lazy.peak.dtype.kind == "M" and lazy.peak.chunks
    np.testing.assert_array_equal(lazy.peak, DATES.to_numpy()[peaks])
    np.testing.assert_allclose(lazy.fall, -1, rtol=1e-3)
    lam = js.xarray.reduce(stack, "time", lambda spline: spline.lam, **LINEAR)
    assert lam.name == "ndvi" and lam.y.values.tolist() == [7, 8] and (lam == 2).all()
