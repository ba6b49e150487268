import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxspline as js
from tests.support import error, wiggle

pytestmark = pytest.mark.slow

X, Y = wiggle()


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


@pytest.mark.parametrize(("nu", "lines", "bands"), [(0, 2, 1), (1, 1, 1), (2, 1, 0)])
def test_fit_draws_the_curve(ax, nu, lines, bands):
    spline = js.fit(X, Y)
    assert js.plot.fit(spline, nu=nu, ax=ax) is ax
    t, curve = ax.lines[-1].get_data()
    assert error(curve, spline(t, nu)) == 0
    assert (len(ax.lines), len(ax.collections)) == (lines, bands)


def test_fit_picks_a_series_and_keeps_dates(ax):
    days = np.datetime64("2020-01-01") + np.arange(100, dtype="m8[D]")
    spline = js.fit(days, np.stack([Y, -Y]), lam=1e18)
    with pytest.raises(ValueError, match="index="):
        js.plot.fit(spline, ax=ax)
    t, y = js.plot.fit(spline, index=1, band=None, ax=ax).lines[0].get_data()
    np.testing.assert_array_equal(t, days)
    np.testing.assert_array_equal(y, -Y)


@pytest.mark.parametrize("against", ["lam", "df"])
def test_criterion_marks_the_minimum(ax, against):
    spline = js.fit(X, Y)
    curve, mark = js.plot.criterion(spline, against=against, ax=ax).lines
    assert mark.get_xdata()[0] == getattr(spline, against)
    assert 1 <= curve.get_ydata().min() / mark.get_ydata()[0] < 1.001


def test_frequency_response_halves_at_the_period(ax):
    (curve,) = js.plot.frequency_response(js.lam_from_period(16), ax=ax).lines
    assert np.interp(1 / 16, *curve.get_data()) == pytest.approx(0.5, abs=1e-3)


def test_lorenz_reports_gini(ax):
    _, curve = js.plot.lorenz([0.2, 0.4, 0.75, 0.95, 1.2, 2.5], ax=ax).lines
    assert curve.get_label() == "Gini = 0.392"


def test_durations_are_drawn_in_a_readable_unit():
    hours = np.arange(30) * np.timedelta64(1, "h")
    ax = js.plot.fit(js.fit(hours, np.sin(np.arange(30.0)), period="9h"), band=None)
    assert ax.get_xlabel() == "x (hours)"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.arange(30))


def test_fit_draws_each_kind_of_band(ax):
    spline = js.fit(X, Y)
    for kind in ("pointwise", "simultaneous", "prediction"):
        drawn = js.plot.fit(spline, kind=kind, ax=ax).collections[-1].get_paths()[0].vertices
        lower, upper = spline.band(ax.lines[-1].get_xdata(), kind=kind)
        assert (drawn[:, 1].min(), drawn[:, 1].max()) == (lower.min(), upper.max())
