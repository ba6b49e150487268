"""Awkward tables, and `reduce`. x64 is off."""

import decimal

import jax
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import jaxspline as js
from jaxspline._labelled import jobs
from tests.support import error, wiggle

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_x64")]

K, Y = np.arange(30), wiggle(30)[1]
DAYS, LINEAR = pd.date_range("2024-01-01", periods=30), {"degree": 1, "lam": 2.0}


@pytest.fixture
def expected():
    return js.smooth(K, Y, **LINEAR)


@pytest.mark.parametrize("seed", range(6))
def test_a_group_does_not_depend_on_the_order_of_rows_the_other_groups_or_the_origins(
    seed, expected
):
    rng = np.random.default_rng(seed)
    start, level = int(rng.integers(2**62)), rng.normal() * 1e8
    sizes = {"own": 30, "longer": int(rng.integers(31, 60)), "shorter": int(rng.integers(17, 30))}
    table = pd.DataFrame({"who": np.repeat([*sizes], [*sizes.values()])})
    others = len(table) - 30
    table["x"] = pd.array([*(start + K), *rng.permutation(others - 1), None], "Int64")
    table["y"] = np.r_[level + Y, rng.normal(size=others)]
    smoothed = js.pandas.smooth(table.sample(frac=1, random_state=seed), "x", "who", **LINEAR)
    assert error(smoothed.y.sort_index()[:30] - level, expected) < 1e-5


@pytest.mark.parametrize("container", [lambda x: pd.array(x, "Int64"), polars.Series, list])
def test_a_null_does_not_round_integer_time_stamps(container, expected):
    x = container([*(1_700_000_000_000_000_000 + k for k in range(30)), None])
    assert error(js.smooth(x, np.r_[Y, 0], **LINEAR)[:30], expected) < 1e-5


def test_which_columns_are_smoothed(expected):
    table = pd.DataFrame({"x": K, "id": 20240017, "run": K % 7, "y": Y, "note": "kept"})
    table["exact"], table["boxed"] = [*map(decimal.Decimal, Y)], Y.astype(object)
    smoothed = js.pandas.smooth(table, "x", **LINEAR)
    assert (smoothed.id == 20240017).all() and (smoothed.note == "kept").all()
    assert max(error(smoothed[name], expected) for name in ("y", "exact", "boxed")) < 1e-5
    chosen = js.pandas.smooth(table, "x", columns="y", **LINEAR)
    pd.testing.assert_frame_equal(chosen.drop(columns="y"), table.drop(columns="y"))
    assert error(chosen.y, expected) < 1e-5
    with pytest.warns(RuntimeWarning, match="column 'boxed' mixes numbers"):
        js.pandas.smooth(table.assign(boxed=["n/a", *Y[1:]]), "x", **LINEAR)
    for name, fault in (("x", "serves as x"), ("z", "is not in the table")):
        with pytest.raises(ValueError, match=fault):
            js.pandas.smooth(table, "x", columns=[name])


def test_columns_of_several_levels_and_a_fill_value_for_the_table(expected):
    table = pd.DataFrame({("x", ""): K**2 / 9, ("y", "mean"): Y})
    smoothed = js.pandas.smooth(table, "x", **LINEAR)
    assert smoothed["x"].equals(table["x"]) and error(smoothed["y", "mean"], Y) > 0.01
    table = pd.DataFrame({"x": K, "y": Y + 9, "w": 1.0})
    table.attrs["nodata"] = 1
    for values in (
        js.pandas.smooth(table, "x", weights="w", **LINEAR).y,
        js.smooth(table.x, table.y, **LINEAR),
    ):
        assert error(values - 9, expected) < 1e-5
    table.loc[4, "y"] = 1
    assert js.pandas.smooth(table, "x", weights="w", **LINEAR).y[4] > 9


def test_offsets_keys_and_points_in_other_forms():
    series = pd.Series(Y, DAYS)
    expected = js.pandas.smooth(series, period="14D")
    for period in (pd.DateOffset(days=14), 2 * pd.DateOffset(weeks=1), pd.offsets.Week(2)):
        assert js.pandas.smooth(series, period=period).equals(expected)
    for period in (pd.offsets.WeekOfMonth(2), pd.DateOffset(months=1), pd.offsets.BDay(9)):
        with pytest.raises(ValueError, match="fixed length"):
            js.pandas.smooth(series, period=period)
    zoned = series.tz_localize("Asia/Tokyo")
    found = js.pandas.smooth(zoned, at=["2024-01-03", "2024-01-09"], **LINEAR)
    assert found.index.equals(zoned.index[[2, 8]]) and error(found, Y[[2, 8]]) < 1e-3
    table = pd.DataFrame({"x": K, "who": K % 2, "y": Y})
    by_name, by_values = (js.pandas.smooth(table, "x", by, **LINEAR) for by in ("who", table.who))
    pd.testing.assert_frame_equal(by_values, by_name)
    with pytest.raises(TypeError, match=r"polars\.DataFrame.*to_pandas"):
        js.pandas.smooth(polars.DataFrame({"y": Y}))


def test_the_zone_of_arrow_times_is_seen():
    times = pd.Series(DAYS.tz_localize("Asia/Tokyo")).astype(
        "timestamp[us, tz=Asia/Tokyo][pyarrow]"
    )
    spline = js.fit(times, Y, **LINEAR)
    assert error(spline(DAYS.tz_localize("Asia/Tokyo")), spline.fitted) < 1e-6
    with pytest.warns(RuntimeWarning, match="Asia/Tokyo"):
        spline(DAYS)


def test_reduce_gives_a_row_for_each_group_in_the_unit_and_the_zone_of_x():
    times = pd.date_range("2024-01-01", periods=30, freq="h", tz="Asia/Tokyo")
    wells = {"a": -abs(K - 9.0), "b": -2 * abs(K[:20] - 12.0)}
    table = pd.concat(
        pd.DataFrame({"well": k, "t": times[: len(y)], "od": y}) for k, y in wells.items()
    )

    def read(spline):
        return {"peak": spline.argmax(), "rate": spline(times[3], nu=1)}

    options = {"x": "t", "by": "well", "time_unit": "h", "degree": 1, "lam": 1e-4}
    found = js.pandas.reduce(table, read, **options)
    assert found.peak.to_dict() == {"a": times[9], "b": times[12]}
    np.testing.assert_allclose(found.rate, [1, 2], rtol=1e-4)
    assert js.pandas.reduce(table, lambda spline: spline.df, **options).round().to_dict() == {
        "a": 30,
        "b": 20,
    }
    with pytest.raises(ValueError, match="one value for each series"):
        js.pandas.reduce(table, lambda spline: spline.fitted, **options)


def test_x_as_a_series_follows_its_index(expected):
    table = pd.DataFrame({"x": K, "y": Y})
    shuffled = table.x.sample(frac=1, random_state=0)
    assert error(js.pandas.smooth(table.y, shuffled, **LINEAR), expected) < 1e-5
    assert error(js.pandas.fit(table.y, shuffled, **LINEAR).fitted, expected) < 1e-5
    third = js.pandas.reduce(table.y, lambda spline: spline(3.0), shuffled, **LINEAR)
    assert error(third.y, expected[3]) < 1e-5
    gridded = js.pandas.smooth(table, shuffled, at=K, **LINEAR)
    assert list(gridded) == ["x", "y"] and error(gridded.y, expected) < 1e-5
    with pytest.warns(RuntimeWarning, match="labels of x .* matched by position"):
        found = js.pandas.smooth(table.y, table.x.set_axis(K + 100), **LINEAR)
    assert error(found, expected) < 1e-5


def test_rows_filled_from_nothing_get_one_warning():
    late = pd.DataFrame({"who": "late", "x": K, "y": np.where(K < 5, np.nan, Y)})
    early = pd.DataFrame({"who": "early", "x": K[:12], "y": np.where(K > 8, np.nan, Y)[:12]})
    table = pd.concat([late, early], ignore_index=True)
    with pytest.warns(RuntimeWarning, match="^8 missing .*extrapolate") as caught:
        found = js.pandas.smooth(table, "x", "who", **LINEAR)
    assert len(caught) == 1
    assert found.equals(js.pandas.smooth(table, "x", "who", extrapolate="natural", **LINEAR))
    with pytest.warns(RuntimeWarning, match="too few points"):  # a series that fails fills nothing
        js.pandas.smooth(pd.Series(Y, DAYS).where(K == 9), fill_value=0, period="10D")
    with pytest.warns(RuntimeWarning, match="^5 missing"):
        js.pandas.fit(pd.Series(Y, DAYS), weights=K >= 5, time_unit="D", **LINEAR)


def test_no_warning_of_rows_that_were_asked_for_or_are_held(monkeypatch):
    monkeypatch.setattr(jobs, "smooth", lambda batch, keeps_digits: {"fitted": np.ones(30)})
    late = pd.Series(Y, DAYS).where(K >= 5)
    with pytest.warns(RuntimeWarning, match="extrapolate"):
        js.pandas.smooth(late)
    for asked in ({"at": DAYS}, {"cycle": "40D"}, {"pins": [js.Pin("2024-01-01", 0)]}):
        js.pandas.smooth(late, **asked)
    js.pandas.smooth(pd.Series(Y).where(K > 0))


@pytest.mark.parametrize(
    "dtype", [object, "str", "string", "category", pd.ArrowDtype(pyarrow.string())], ids=str
)
def test_numbers_that_were_read_as_text_are_named(dtype):
    table = pd.DataFrame({"x": K, "y": Y})
    names = {"who": [f"tree {k}" for k in K], "code": [f"{k:03}" for k in K], "id": K.astype(str)}
    table = table.join(pd.DataFrame(names).astype(dtype))
    assert js.pandas.smooth(table, "x", **LINEAR)[[*names]].equals(table[[*names]])
    for cell, where in (("<0.1", K == 4), ("#N/A", K >= 4)):
        table["lead"] = pd.Series(np.where(where, cell, Y.round(2).astype(str))).astype(dtype)
        message = f"column 'lead' .*row 4 holds '{cell}'"
        with pytest.warns(RuntimeWarning, match=message):
            js.pandas.smooth(table, "x", **LINEAR)
        with pytest.raises(ValueError, match=message):
            js.pandas.smooth(table[["x", "lead"]], "x", **LINEAR)
        with pytest.raises(TypeError, match=message):
            js.pandas.smooth(table[["y", "lead"]], **LINEAR)


def test_weights_may_name_a_column_of_several_levels():
    table = pd.DataFrame({("paw", "x"): Y, ("paw", "likelihood"): 1 + K})
    found = js.pandas.smooth(table, weights=("paw", "likelihood"), **LINEAR)
    assert error(found["paw", "x"], js.smooth(K, Y, weights=1 + K, **LINEAR)) < 1e-5
    assert found["paw", "likelihood"].equals(table["paw", "likelihood"])


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"at": "MS"}, r"date_range\(start, end, freq='MS'\)"),
        ({"at": pd.offsets.Week()}, r"date_range\(start, end, freq='W'\)"),
        ({"by": pd.Grouper(freq="YS")}, r"Grouper.*to_period"),
        ({"cycle": "1Y"}, "cycle='365.25D'"),
        ({"cycle": "1YS"}, "cycle='365.25D'"),
        ({"period": "3 years"}, "period='1095.75D'"),
        ({"period": "6M"}, "period='182.625D'"),
        ({"period": "P6M"}, "period='182.625D'"),
        ({"period": pd.offsets.QuarterEnd(2)}, "period='182.625D'"),
        ({"period": pd.DateOffset(years=1, months=6)}, "period='547.875D'"),
    ],
    ids=str,
)
def test_a_frequency_is_refused_with_a_spelling_that_works(options, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        js.pandas.smooth(pd.Series(Y, DAYS), **options)


def test_a_sentinel_of_weight_zero_costs_an_offset_no_digits():
    signal = pd.Series(np.sin(np.arange(30) / 5))
    weights = np.where(signal.index == 7, 0.0, 1.0)
    options = {"weights": weights, "lam": 1.0, "degree": 1}
    with jax.enable_x64(False):
        raised = js.pandas.smooth((1e9 + signal) * weights, **options)
        plain = js.pandas.smooth(signal, **options)
    np.testing.assert_allclose(raised - 1e9, plain, atol=1e-5)
