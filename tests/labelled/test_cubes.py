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
