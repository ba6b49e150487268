"""x is folded onto a cycle before it is narrowed. x64 is off, unless a test says otherwise."""

import pickle

import cftime
import jax
import numpy as np
import pandas as pd
import pytest

import jaxspline as js
from tests.support import error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_x64")]

RNG, CYCLE = np.random.default_rng(0), 0.0543210987
DATES = 2458000.5 + RNG.uniform(0, 3650, 100)
LIGHT = np.sin(2 * np.pi * DATES / CYCLE) + RNG.normal(0, 0.1, 100)
LINEAR = {"degree": 1, "lam": 0.01}


def test_a_light_curve_equals_the_one_on_its_phases():
    spline, folded = (js.fit(x, LIGHT, cycle=CYCLE, **LINEAR) for x in (DATES, DATES % CYCLE))
    t = DATES[:9] + 0.01
    assert error(spline.fitted, folded.fitted) < 1e-4
    for opened in (spline, pickle.loads(pickle.dumps(spline))):
        assert error(opened(t), folded(t % CYCLE)) < 1e-4
    area = folded.integrate(t % CYCLE, t % CYCLE + 0.02)
    assert error(spline.integrate(t, t + 0.02), area) < 1e-4


@pytest.mark.parametrize("seed", range(5))
def test_whole_cycles_added_to_x_change_nothing(seed):
    rng = np.random.default_rng(seed)
    phases, turns = rng.integers(0, 86_400 * 10**6, 100), rng.integers(-(10**4), 10**4, 100)
    expected = js.fit(phases / 1e6, LIGHT, cycle=86_400, degree=1, lam=1e3).fitted
    stamps = phases + 86_400 * 10**6 * turns
    for x, cycle in ((stamps / 1e6, 86_400), (stamps.astype("M8[us]"), "1D")):
        assert error(js.fit(x, LIGHT, cycle=cycle, degree=1, lam=1e3).fitted, expected) < 1e-4


def test_folding_under_jit_keeps_the_callers_cycle_or_says_that_it_cannot():
    fit = jax.jit(lambda x, cycle: js.fit(x, LIGHT, cycle=cycle, **LINEAR))
    assert fit(DATES - 2458000, CYCLE).status == js.Status.IMPRECISE
    with jax.enable_x64(True):
        for spline in (fit(DATES, CYCLE), js.fit(DATES, LIGHT, cycle=CYCLE, **LINEAR)):
            assert error(spline(DATES), spline.fitted) < 1e-6


def test_a_peak_is_sought_across_the_seam():
    days = np.arange(0.0, 365, 5)
    spline = js.fit(days, np.cos(2 * np.pi * (days - 10) / 365), cycle=365, **LINEAR)
    assert spline.argmax(335, 31) == spline.argmax(335, 396) == 375
    assert spline.argmax(335 + 3650, 31) == 375 + 3650


def test_phases_that_differ_by_rounding_are_one_site():
    for x in (np.arange(30) / 10, np.float32(np.arange(30) / 10)):
        with pytest.raises(ValueError, match="between 1 and 10, the number"):
            js.fit(x, LIGHT[:30], cycle=1, df=12, degree=1)


def test_a_year_is_that_of_the_calendar():
    days = np.arange(0.0, 7200, 73)
    dates, wave = (
        cftime.num2date(days, "days since 2000-01-01", "360_day"),
        np.sin(days * np.pi / 180),
    )
    options = {"cycle": np.timedelta64(1, "Y"), "degree": 1, "lam": 1.0}
    assert error(js.fit(dates, wave, **options).fitted, wave) < 1e-3
    assert error(js.pandas.smooth(pd.Series(wave, dates), **options), wave) < 1e-3


def test_what_is_ambiguous_about_times_is_named():
    hours = pd.date_range("2024-03-29", periods=100, freq="h", tz="Europe/Berlin")

    def on_series(x, y, **options):
        return js.pandas.smooth(pd.Series(y, x), **options)

    for smooth in (js.smooth, on_series):
        with pytest.warns(RuntimeWarning, match=r"Europe/Berlin change.*tz_localize\(None\)"):
            smooth(hours, LIGHT, cycle="1D", **LINEAR)
        smooth(hours + pd.Timedelta("9D"), LIGHT, cycle="1D", **LINEAR)  # no clock changes then
        for option in ("cycle", "max_gap"):
            with pytest.warns(RuntimeWarning, match=f"{option} is a bare number.*seconds"):
                smooth(hours.tz_localize(None), LIGHT, **{option: 7000}, **LINEAR)
    on_series(hours.tz_localize(None), LIGHT, cycle=24, time_unit="h", **LINEAR)
