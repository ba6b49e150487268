"""Tables, dates, batches and bad input. The fits share one set of terms, and so one program."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspline as js
from jaxspline.gam import Categorical, Linear, NegativeBinomial, Smooth, Step
from tests.support import ROOT, error

RNG = np.random.default_rng(1)
DAY = np.arange(70.0)
SHIFT = np.array(["night", "day", "late"], object)[np.arange(70) % 3]
NUMBERS = {
    "day": DAY,
    "shift": SHIFT,
    "price": RNG.normal(3, 1, 70),
    "size": RNG.normal(0, 0.1, 70),
}
TRUTH = 3 + np.sin(DAY / 9) + 0.4 * np.sin(DAY * 2 * np.pi / 7) + 0.5 * (DAY >= 40)
NUMBERS["sold"] = RNG.poisson(np.exp(TRUTH + 0.3 * (SHIFT == "night"))).astype(float)
START = pd.Timestamp("2026-01-01")  # a whole number of weeks after 1970 began


def terms(week=7, at=40, levels=None):
    return [
        Smooth("day", name="trend"),
        Smooth("day", name="week", cycle=week, knots=5),
        Step("day", at, name="launch"),
        Categorical("shift", levels),
        Linear("price"),
    ]


def fit(data=NUMBERS, y="sold", model_terms=None, **options):
    options = {"family": "poisson", "offset": "size"} | options
    return js.gam.fit(data, y, model_terms or terms(), **options)


def table():
    return pd.DataFrame(NUMBERS | {"day": START + pd.to_timedelta(DAY, "D")})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pandas", "polars", "zoned"])
def test_a_table_of_dates_gives_the_fit_on_numbers(kind, without_x64):
    data = table()
    if kind == "zoned":
        data["day"] = data["day"].dt.tz_localize("UTC")
        data["shift"] = data["shift"].astype("category")
    data = pl.from_pandas(data) if kind == "polars" else data
    expected = fit()
    model = fit(data, model_terms=terms("7D", "2026-02-10"))
    assert error(model.fitted, expected.fitted) < 1e-3
    assert error(model.log_lam["week"], expected.log_lam["week"] + 3 * np.log(86400)) < 1e-3
    assert error(model.predict(data), model.fitted) < 1e-5
    assert error(86400 * model.term("trend", "2026-01-09", 1), expected.term("trend", 8, 1)) < 1e-2
    around = ["2026-02-09T23:59:59", "2026-02-10"]
    assert_array_equal(model.term("launch", around), [0, model.coefficients["launch"]])
    assert model.levels == {"shift": ("day", "late", "night")}
    with pytest.raises(TypeError, match=r"term 'trend'.*holds numbers"):
        model.predict(NUMBERS)


@pytest.mark.slow
def test_a_covariate_on_a_large_offset_keeps_its_digits(without_x64):
    model = fit(NUMBERS | {"price": NUMBERS["price"] + 1e9})
    assert error(model.coefficients["price"], fit().coefficients["price"]) < 1e-3


@pytest.mark.slow
def test_a_row_with_any_missing_value_is_left_out():
    holed = {name: values.copy() for name, values in NUMBERS.items()}
    for row, name in enumerate(holed):
        holed[name][10 * row] = None if name == "shift" else np.nan
    holed["shift"][40] = "a level that only a row without y has"
    kept = ~np.isin(np.arange(70), [0, 10, 20, 30, 40])
    model = fit(holed)
    expected = fit({name: values[kept] for name, values in NUMBERS.items()})
    assert_allclose(model.fitted[kept], expected.fitted, rtol=1e-6)
    assert_allclose(model.std(NUMBERS), expected.std(NUMBERS), rtol=1e-6)
    assert np.isnan(model.fitted[~kept]).all()


@pytest.mark.slow
def test_the_parts_add_up_and_given_levels_set_the_reference():
    model = fit(model_terms=terms(levels=["night", "day", "late"]))
    variables = {
        "trend": DAY,
        "week": DAY,
        "launch": DAY,
        "shift": SHIFT,
        "price": NUMBERS["price"],
    }
    parts = [model.term(name, values) for name, values in variables.items()]
    assert_allclose(model.intercept + NUMBERS["size"] + sum(parts), model.linear_predictor)
    assert_allclose(np.sum(parts[:2], axis=1), 0, atol=1e-10)
    assert_allclose(model.coefficients["shift"][0], -fit().coefficients["shift"][1], rtol=1e-6)
    assert_allclose(
        model.term_std("shift", ["night", "late"]), [0, model.coefficient_std["shift"][1]]
    )
    one_row = {"day": 3, "shift": "night", "price": NUMBERS["price"][3]}
    assert_allclose(model.predict(one_row, offset=NUMBERS["size"][3]), model.fitted[3])
    with pytest.raises(ValueError, match=r"term 'shift'.*unknown level 'noon'"):
        model.predict(NUMBERS | {"shift": "noon"})
    with pytest.raises(ValueError, match="'day' has 70, and 'price' has 2"):
        model.predict(NUMBERS | {"price": [1.0, 2.0]})
    with pytest.raises(ValueError, match="give one for the new rows"):
        fit(offset=NUMBERS["size"]).predict(NUMBERS)
    with pytest.raises(ValueError, match="no term 'day'"):
        model.term("day", 1.0)


@pytest.mark.slow
def test_a_level_may_be_a_date_in_any_unit():
    days = np.datetime64("2026-01-01") + (np.arange(70) % 3).astype("m8[D]")
    model = fit(NUMBERS | {"shift": days})
    for new in (days.astype("M8[ns]"), pd.to_datetime(days)):
        assert_allclose(model.predict(NUMBERS | {"shift": new}), model.fitted)


@pytest.mark.slow
def test_a_bad_series_gets_a_status_and_spoils_no_other():
    y = np.tile(NUMBERS["sold"], (6, 1))
    y[1, 3] = -1
    y[2] = np.nan
    y[3, SHIFT == "late"] = np.nan
    y[4] = 0
    y[5, SHIFT == "late"] = 0
    with pytest.warns(RuntimeWarning, match="2 of 6 .*negative.*1 of 6 .*too few.*2 of 6 .*conver"):
        model = fit(y=y.T.reshape(70, 2, 3), axis=0)
    names = [js.Status(int(code)).name for code in model.status.ravel()]
    assert names == [
        "OK",
        "INVALID_INPUT",
        "TOO_FEW_POINTS",
        "INVALID_INPUT",
        *["NOT_CONVERGED"] * 2,
    ]
    lone = fit()
    assert_allclose(model.fitted[:, 0, 0], lone.fitted, rtol=1e-6)
    assert_allclose(model.std(NUMBERS)[:, 0, 0], lone.std(NUMBERS), rtol=1e-6)
    assert_allclose(model[0, 0].predict(NUMBERS), lone.fitted, rtol=1e-6)
    assert np.isnan(model.predict(NUMBERS)[:, 0, 1]).all() and np.isnan(model.df[1, 0])
    assert model.fitted[:, 1, 1].max() < 1e-6
    assert "medians over 6 series" in str(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sold": NUMBERS["sold"] - 30}, r"y \('sold'\) must not be negative, but got -"),
        ({"price": 2 * DAY + 1}, "term 'price' is spanned"),
        ({"price": np.full(70, 0.1)}, "term 'price' is spanned"),
        ({"day": DAY / 2}, "term 'launch' is spanned"),
        ({"size": np.where(DAY == 3, -np.inf, 0)}, "offset must not be infinite"),
        ({"sold": np.where(DAY < 4, 1.0, np.nan)}, "too few rows"),
    ],
)
def test_a_lone_series_that_cannot_be_fitted_gets_an_error(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(NUMBERS | changes)


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ([Smooth("day")], "2 terms have the name 'day'"),
        ([Linear("cost")], "no variable 'cost'"),
        ([Linear("shift")], "term 'shift'.*not strings"),
        (["price"], "a term must be a Smooth"),
        ([Smooth("price", knots=2)], "term 'price'.*at least 3"),
        ([Smooth("price", knots=[1, np.nan, 2, 3])], "knots must be finite"),
        ([Smooth("price", lam=-1)], "term 'price'.*lam must be 0 or more"),
        ([Smooth("price", lam=1, df=4)], "only one of lam and df"),
        ([Smooth("price", df=1.5)], "df must be at least 2"),
        ([Smooth("price", cycle="7D")], "cycle is a duration"),
        ([Smooth("price", knots=202)], "201 columns, and the limit is 200; the widest is 'price'"),
        ([Step("price", np.nan)], "at must be finite"),
        ([Categorical("shift", ["day", "night"])], "term 'shift'.*unknown level 'late'"),
        ([Categorical("shift", ["day", "day"])], "all distinct"),
    ],
)
def test_a_bad_term_is_named(others, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model_terms=[Smooth("day"), *others])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model_terms": [Linear("day")]}, "at least one Smooth"),
        ({"model_terms": {"day": Smooth("day")}}, "terms must be a list"),
        ({"model_terms": [Smooth("day", knots=5)]}, "takes no knots"),
        ({"data": NUMBERS | {"price": DAY[:5]}}, r"term 'price'.*shape \(5,\)"),
        ({"data": DAY}, "data must be a dict"),
        ({"family": "normal"}, "family must be one of"),
        ({"family": NegativeBinomial(0)}, "theta must be positive"),
        ({"weights": -DAY}, "weights must be finite and not negative"),
        ({"workers": 0}, "workers must be at least 1"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**arguments)


@pytest.mark.slow
def test_the_summary_and_the_panels_show_each_term():
    model = fit(table(), model_terms=terms("7D", "2026-02-10"))
    lines = str(model).splitlines()
    assert [line.split()[0] for line in lines[4:]] == [
        *("(intercept)", "trend", "week", "launch", "shift[late]", "shift[night]", "price")
    ]
    launch = model.coefficients["launch"], model.coefficient_std["launch"]
    assert_allclose([float(cell) for cell in lines[7].split()[-2:]], launch, rtol=1e-3)

    panels = js.plot.terms(model)
    assert [panel.get_title() for panel in panels] == list(model.term_df)
    for panel in panels:
        values, drawn = panel.lines[0].get_data()
        assert error(drawn, model.term(panel.get_title(), values)) < 1e-6
        assert len(panel.collections) == 1
    plt.close(panels[0].figure)


def keys_of(state):
    if isinstance(state, dict):
        return {key: keys_of(value) for key, value in state.items()}
    return [keys_of(item) for item in state] if isinstance(state, list) else None


@pytest.mark.slow
def test_a_stored_model_opens_whole_and_names_only_public_classes():
    stored = pickle.loads((ROOT / "tests/stored/format4/additive.pickle").read_bytes())
    assert stored["terms"] == terms("7D", "2026-02-10")
    model = fit(table(), model_terms=stored["terms"])
    again = pickle.dumps(model)
    assert b"jaxspline._" not in again
    assert keys_of(model.__getstate__()) == keys_of(stored["model"].__getstate__())
    for opened in (stored["model"], pickle.loads(again)):
        assert_allclose(opened.band(table()), model.band(table()), rtol=1e-6)
        assert_allclose(opened.residuals, model.residuals, atol=1e-5)
        assert str(opened) == str(model)


def test_the_public_surface_is_deliberate():
    names = {"fit", "AdditiveModel", "Smooth", "Linear", "Step", "Categorical", "NegativeBinomial"}
    assert set(js.gam.__all__) == {name for name in vars(js.gam) if name[0].isalpha()} == names
