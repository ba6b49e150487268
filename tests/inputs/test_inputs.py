"""Inputs that trip other smoothers, each with its right result."""

import datetime
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxspline as js
from tests.support import error, run_python, wiggle

X, Y = wiggle()
I = np.arange(100)  # noqa: E741
EPOCH = np.datetime64("2023-11-14T22:13:20", "ns")
HALF_SECONDS = np.arange(0, 198) * np.timedelta64(500, "ms")


@pytest.mark.slow
@pytest.mark.parametrize(
    "clock",
    [
        lambda elapsed: 1.7e9 + elapsed / np.timedelta64(1, "s"),
        lambda elapsed: (EPOCH + elapsed).astype(np.int64),
        lambda elapsed: 2**62 + 12345 + elapsed // np.timedelta64(500, "ms"),
        lambda elapsed: EPOCH + elapsed,
        lambda elapsed: EPOCH + elapsed.astype("m8[ns]") // 500_000_000,
        lambda elapsed: pd.DatetimeIndex(EPOCH + elapsed, tz="Asia/Tokyo"),
        lambda elapsed: list((EPOCH + elapsed).astype("M8[us]").astype(datetime.datetime)),
        lambda elapsed: elapsed + np.timedelta64(9000, "D"),
    ],
    ids=["seconds", "ns", "int64", "dates", "dates 1 ns apart", "zoned", "datetime", "durations"],
)
def test_time_stamps_survive_float32(clock):
    expected = js.fit(X, Y)(np.arange(198) / 198)
    with jax.enable_x64(False):
        t = clock(HALF_SECONDS)
        spline = js.fit(clock(I * np.timedelta64(1000, "ms")), Y)
        assert spline.fitted.dtype == np.float32
        assert error(spline(t), expected) < 1e-4
        assert error(jax.jit(lambda spline: spline(t))(spline), expected) < 1e-4


@pytest.mark.slow
def test_traced_integer_time_stamps_survive_too():
    with jax.enable_x64(False):
        x = jnp.asarray(1_700_000_001 + I)
        values = jax.jit(lambda x, y: js.fit(x, y, period=30)(x))(x, Y)
    assert error(values, js.smooth(I, Y, period=30)) < 1e-5


def test_dates_count_in_seconds():
    days = np.datetime64("2020-01-01") + I.astype("m8[D]")
    spline = js.fit(days, Y, period=datetime.timedelta(days=30))
    assert error(spline(days, 1) * 86400, js.fit(I, Y, period=30)(I, 1)) < 1e-12
    with pytest.raises(ValueError, match="give a timedelta"):
        js.fit(days, Y, period=30)


@pytest.mark.slow
@pytest.mark.parametrize("order", [I[::-1], np.random.default_rng(0).permutation(100)])
def test_results_come_in_the_callers_order(order):
    spline, expected = js.fit(X[order], Y[order]), js.fit(X, Y)
    for name in ("fitted", "residuals", "leverage"):
        assert error(getattr(spline, name), getattr(expected, name)[order]) < 1e-9


@pytest.mark.slow
def test_a_near_tie_equals_a_tie():
    near, tie = (js.fit(np.r_[X, X[50] + gap], np.r_[Y, 0.5]) for gap in (1e-9, 0))
    for nu in (0, 1):
        assert error(near(X, nu), tie(X, nu)) < 1e-7


def test_replicates_equal_their_means():
    x, y = np.arange(10.0), Y[:30].reshape(10, 3)
    means = js.smooth(x, y.mean(axis=1), weights=np.full(10, 3), lam=2.0)
    assert error(js.smooth(np.repeat(x, 3), y.ravel(), lam=2.0), np.repeat(means, 3)) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("missing", [I == 50, I < 10, I >= 90], ids=["middle", "first", "last"])
def test_every_way_of_marking_a_point_missing(missing):
    expected, junk = js.fit(X[~missing], Y[~missing]), np.where(missing, 1e30, Y)
    nullable = pd.Series(Y, dtype="Float64").mask(missing)
    for y in (np.where(missing, np.nan, Y), np.ma.array(junk, mask=missing), nullable):
        assert error(js.fit(X, y).fitted, expected(X)) < 1e-9
    for weights in (~missing, np.ma.array(np.ones(100), mask=missing)):
        assert error(js.fit(X, junk, weights=weights).fitted, expected(X)) < 1e-9
    unknown = js.fit(np.where(missing, np.nan, X), junk)
    np.testing.assert_allclose(unknown.fitted, np.where(missing, np.nan, expected(X)), atol=1e-9)
    assert unknown.gcv == pytest.approx(float(expected.gcv))


@pytest.mark.slow
def test_very_short_series():
    np.testing.assert_allclose(js.smooth([0, 1, 2, 3], [5, 5, 5, 5]), 5)
    np.testing.assert_allclose(js.fit([0, 1], [1, 3])([0.5, 4]), [2, 9])
    np.testing.assert_allclose(js.smooth([0, 1, 2], [1, 3, 2]), [1.5, 2, 2.5])
    np.testing.assert_allclose(js.fit([2.0], [7.0], degree=1, lam=1)([0, 5]), 7)


@pytest.mark.slow
def test_a_quintic_reproduces_a_parabola():
    x = X[:30]
    for lam in (0, 1e-6, np.inf):
        spline = js.fit(x, 1 + x + x**2, weights=np.ones(30), degree=5, lam=lam)
        np.testing.assert_allclose(spline(x, 2), 2, rtol=1e-9)


COUNTS = (I**2 % 7 > 2).astype(int)


@pytest.mark.parametrize(
    "y",
    [
        COUNTS.tolist(),
        tuple(COUNTS),
        COUNTS.astype(bool),
        COUNTS.astype(np.uint8),
        COUNTS.astype(">f8"),
        COUNTS.astype(np.longdouble),
        [decimal.Decimal(int(count)) for count in COUNTS],
        pd.Series(COUNTS, index=I[::-1]),
        pd.Series(COUNTS, dtype="Int64"),
        pd.Series(COUNTS, dtype="boolean"),
    ],
    ids=lambda y: f"{type(y).__name__} {getattr(y, 'dtype', '')}",
)
def test_containers_and_types_give_the_float_result(y):
    assert error(js.smooth(range(100), y, lam=9), js.smooth(1.0 * I, 1.0 * COUNTS, lam=9.0)) < 1e-14


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_float32(half):
    values = js.smooth(I.astype(half), jnp.asarray(COUNTS, half), lam=9)
    assert values.dtype == np.float32
    assert error(values, js.smooth(I, COUNTS, lam=9)) < 1e-6


def test_none_in_a_list_is_missing():
    np.testing.assert_allclose(js.smooth([0, 1, 2], [1, None, 3], lam=9), [1, 2, 3])


@pytest.mark.slow
def test_inputs_are_neither_altered_nor_kept():
    x, y = X[::-1].copy(), np.where(I == 3, np.nan, Y)
    before = x.copy(), y.copy()
    spline = js.fit(x, y)
    np.testing.assert_array_equal([x, y], before)
    band = spline.std(X)
    x[:], y[:] = 0, 0
    np.testing.assert_array_equal(spline.std(X), band)


def test_import_has_no_side_effects():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxspline, jaxspline.compat, jaxspline.nn, jaxspline.pandas, jaxspline.plot, jaxspline.xarray
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # refused once a device has been touched
optional = {"pandas", "xarray", "dask", "matplotlib", "flax", "optax", "scipy.interpolate"}
print(*optional & {*sys.modules})
"""
    assert run_python("-c", script).strip() == ""
