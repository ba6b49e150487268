"""Smooth a pandas Series or DataFrame along its index, or each group of a long table."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxspline._labelled import common, jobs
from jaxspline._labelled.overhang import Overhang
from jaxspline._labelled.tables import Table
from jaxspline._spline import Spline

if TYPE_CHECKING:
    import pandas as pd


__all__ = ["Fit", "fit", "reduce", "smooth"]


class Fit(NamedTuple):
    """The result of `fit`."""

    fitted: Any
    """What `smooth` returns."""
    std: Any
    """Its standard errors, in the same form."""
    summary: Any
    """lam, df, noise_variance and status, with a row for each series: for each column, or for each
    group, or for each group and column if several columns were smoothed."""


def smooth(
    data: "pd.Series | pd.DataFrame | None" = None,
    x: Hashable | None = None,
    by: "Hashable | pd.Series | list | None" = None,
    at: Any = None,
    *,
    columns: "Hashable | list | pd.Index | None" = None,
    time_unit: str | None = None,
    series_or_frame: "pd.Series | pd.DataFrame | None" = None,
    **options: Any,
) -> Any:
    """Smooth each column. The result has the input's type, and its rows keep their order and index.

    Missing values well before a series' first observation or after its last are extrapolated, with
    a warning unless `extrapolate` is given.

    >>> import pandas as pd
    >>> days = pd.date_range("2020-01-01", periods=5)
    >>> level = pd.Series([0.0, 2.0, None, 6.0, 8.0], days)
    >>> smooth(level, period="4D", nu=1, time_unit="D").round(3).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]

    Args:
        data: A Series or a DataFrame.
        x: The column that holds the sites: numbers, dates, periods or durations. By default they
            are the index. A Series is aligned by its index. With `x` or `by`, the columns that are
            not numeric pass through, with a warning if they hold numbers as text.
        by: A column or a Series, or a list of them. Each group of rows gets its own curves, and a
            row with a missing key gets NaN.
        at: Points to take the place of the rows. They become the index or, with `x` or `by`, the
            result is a new table with a row for each group and point.
        columns: The one to smooth, or a list of them. The rest pass through untouched.
        time_unit: With times, the unit of x, as NumPy names it: `"h"`, `"D"`, `"Y"` and so on, or
            by default seconds. Derivatives are per this unit, and `lam` is in it.
        series_or_frame: Another name for `data`.
        **options: Those of `jaxspline.smooth`. Labelled `weights` are aligned with the data, and
            may name a column. Any other Series is aligned with the groups, or else the columns.
    """
    data = series_or_frame if data is None else data
    table = Table(data, x, by, at, columns, time_unit, common.read_keywords(options))
    return table.labelled(_curves(table, partial(jobs.smooth, keeps_digits=True)).get("fitted"))


def fit(
    data: "pd.Series | pd.DataFrame",
    x: Hashable | None = None,
    by: "Hashable | pd.Series | list | None" = None,
    at: Any = None,
    *,
    columns: "Hashable | list | pd.Index | None" = None,
    time_unit: str | None = None,
    **options: Any,
) -> Fit:
    """`smooth`, with standard errors, and with the lam, df, noise and status of each series.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"who": [*"aaabbb"], "age": [1, 2, 4] * 2, "cm": [5, 7, 8, 4, 7, 9]})
    >>> fit(table, x="age", by="who", p=0.0).summary.df.round(3).to_dict()
    {'a': 2.0, 'b': 2.0}
    """
    table = Table(data, x, by, at, columns, time_unit, common.read_keywords(options))
    found = _curves(table, partial(jobs.fit, keeps_digits=True))
    summary = table.summary({name: found.get(name, np.empty(0)) for name in jobs.STATISTICS})
    return Fit(table.labelled(found.get("fitted")), table.labelled(found.get("std")), summary)


def reduce(
    data: "pd.Series | pd.DataFrame",
    function: Callable[[Spline], Any],
    x: Hashable | None = None,
    by: "Hashable | pd.Series | list | None" = None,
    *,
    columns: "Hashable | list | pd.Index | None" = None,
    time_unit: str | None = None,
    **options: Any,
) -> Any:
    """Fit each series, and keep only what `function` reads off its spline.

    Groups of unequal length are padded with NaN, in `spline.fitted` and all else that runs along
    the rows. So `spline.fitted.max(-1)` is NaN for the shorter ones: use `spline.max()`, or
    `np.nanmax(spline.fitted, -1)`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"who": [*"aaabbb"], "age": [1, 2, 4] * 2, "cm": [5, 7, 11, 4, 7, 13]})
    >>> rates = reduce(table, lambda spline: spline(2.0, nu=1), x="age", by="who", lam=1.0)
    >>> rates.astype(float).round(3).to_dict()
    {'a': 2.0, 'b': 3.0}

    Args:
        data: As for `smooth`, like `x`, `by`, `columns` and `time_unit`.
        function: It gets a `Spline` of a batch, and returns one value for each series, or a dict of
            such. If x holds times, the spline takes and answers in times. See `spline.max()`,
            `spline.min()` and `spline.integrate()`; `spline(t[..., None])[..., 0]` reads each
            series at its own point.
        **options: Those of `jaxspline.fit`.

    Returns:
        A Series, or for a dict a DataFrame, with the rows of `fit`'s summary.
    """
    given = common.read_keywords(options, is_reduction=True)
    table = Table(data, x, by, None, columns, time_unit, given)
    found = table.run(partial(jobs.reduce, function))
    summary = table.summary(found)
    return summary.iloc[:, 0].rename(None) if list(found) == [None] else summary


def _curves(table: Table, job: jobs.Job) -> jobs.Results:
    """Run a job that returns curves, with one warning if it fills rows from nothing."""
    overhang = Overhang()
    found = table.run(partial(overhang.run, job))
    overhang.report()
    return found
