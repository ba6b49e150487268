"""Smooth every pixel of a cloudy image stack through time, a chunk at a time.

The stack is made up as it is read, so it may be far larger than memory: raise SIDE to see.
With a `dask.distributed.Client` open, the same code runs on its cluster.
"""

import dask.array as da
import numpy as np
import xarray as xr
from dask.diagnostics import ProgressBar

import jaxspline as js

SIDE, CHUNK = 512, 128

dates = np.arange("2023-01-01", "2025-01-01", 8, dtype="datetime64[D]")
season = xr.DataArray(
    0.5 - 0.3 * np.cos(2 * np.pi * 8 * np.arange(len(dates)) / 365), {"time": dates}
)
rng = da.random.default_rng(0)
noise, cloud = (
    xr.DataArray(
        draw(size=(len(dates), SIDE, SIDE), chunks=(-1, CHUNK, CHUNK)), dims=("time", "y", "x")
    )
    for draw in (rng.standard_normal, rng.random)
)
greenness = (season + 0.08 * noise).where(cloud > 0.3)

smoothed = js.xarray.smooth(greenness, "time", period="120D")  # nothing has run yet
errors = xr.Dataset({"raw": greenness - season, "smoothed": smoothed - season})
with ProgressBar():
    rms = np.sqrt((errors**2).mean()).compute()
print(f"error against the true season: {rms.raw:.3f} raw, {rms.smoothed:.3f} smoothed")
