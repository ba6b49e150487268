"""From a cloudy image stack to a monthly one, and to maps of the day of peak greenness and the df.

The stack is made up as it is read, so it may be far larger than memory: raise SIDE to see.
With a `dask.distributed.Client` open, the same code runs on its cluster.
"""

import sys
from pathlib import Path

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import jaxspline as js

SIDE, CHUNK = 192, 96
DATES = pd.date_range("2023-01-01", "2023-12-31", freq="5D", name="time")
MONTHS = pd.date_range("2023-01-01", periods=12, freq="MS") + pd.Timedelta(days=14)

north = xr.DataArray(da.linspace(0, 1, SIDE, chunks=CHUNK), dims="y")
east = north.rename(y="x")
true_peak = 160 + 50 * north + 12 * np.sin(7 * east)
is_crop = np.hypot(north - 0.35, east - 0.6) < 0.22  # a short season, among long ones


def true_greenness(dates):
    day = xr.DataArray(dates.dayofyear, {"time": dates.values})
    return 0.2 + 0.6 * np.exp(-(((day - true_peak) / xr.where(is_crop, 30, 80)) ** 2))


def cloudy_stack():
    rng, truth = da.random.default_rng(0), true_greenness(DATES).transpose("time", "y", "x")
    noise, cloud = (
        truth.copy(data=draw(size=truth.shape, chunks=(-1, CHUNK, CHUNK)))
        for draw in (rng.standard_normal, rng.random)
    )
    is_snowed_in = (north > 0.75) & truth.time.dt.month.isin([2, 3, 4])
    stack = (truth + 0.04 * noise).where((cloud > 0.3) & ~is_snowed_in)
    return stack.chunk(time=-1)


def main(picture):
    stack = cloudy_stack()
    monthly = js.xarray.fit(
        stack, "time", at=MONTHS, max_gap="60D", time_unit="D", criterion="reml"
    )
    date = js.xarray.reduce(stack, "time", js.Spline.argmax, time_unit="D", lam=monthly.lam)
    peak = 1 + (date - DATES[0].to_datetime64()) / np.timedelta64(1, "D")
    errors = {
        "raw": stack - true_greenness(DATES),
        "monthly": monthly.fitted - true_greenness(MONTHS),
        "peak": peak - true_peak,
    }
    errors = {name: np.sqrt((error**2).mean()) for name, error in errors.items()}
    empty = monthly.fitted.isnull().sum("time")
    maps, errors = dask.compute([peak, monthly.df, empty], errors)  # nothing has run before this
    print(f"error in greenness: {errors['raw']:.3f} raw, {errors['monthly']:.3f} monthly")
    print(f"error in the day of the peak: {errors['peak']:.1f} days")

    titles = "day of peak greenness", "degrees of freedom", "months left empty"
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for ax, values, title in zip(axes, maps, titles, strict=True):
        figure.colorbar(ax.imshow(values.transpose("y", "x"), origin="lower"))
        ax.set(title=title, xticks=[], yticks=[])
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=80)
    print(f"saved {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "image_stack.png"))
