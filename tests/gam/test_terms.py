"""Each kind of term, and each way to read it, against dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxspline as js
from jaxspline.gam import Linear, NegativeBinomial, Smooth
from tests.gam.oracle import DENSE_LINEAR, DenseFit, dense_smooth
from tests.support import awkward, error

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
T, Y, WEIGHTS = awkward(n=60)
DATA = {"t": T, "u": RNG.lognormal(0, 1.5, 60), "z": RNG.normal(5, 1, 60)}
DATA["z"][5] = np.nan
Y = Y + np.log(DATA["u"]) / 3
USED = ~np.isnan(Y + DATA["z"])
SEEN = {name: values[USED] for name, values in DATA.items()}
NEW = {"t": np.linspace(-9, 75, 13), "u": np.geomspace(0.001, 90, 13), "z": np.linspace(-1, 8, 13)}


def quantile_knots(values, count):
    distinct = np.unique(values)
    return np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))


def assert_equals_dense(model, dense, variables, tolerance):
    assert error(np.asarray(model.linear_predictor)[USED], dense.link) < tolerance
    assert error(model.intercept, dense.coefficients[0]) < tolerance
    assert error(list(model.term_df.values()), dense.term_df) < tolerance
    link, std = dense.predict([NEW[variable] for variable in variables])
    assert error(model.predict(NEW, link=True), link) < tolerance
    assert_allclose(model.std(NEW, link=True), std, rtol=tolerance)
    for index, (name, variable) in enumerate(zip(model.term_df, variables, strict=True)):
        for nu in (0, 1) if name in model.lam else (0,):
            values, errors = dense.term(index, NEW[variable], nu)
            assert error(model.term(name, NEW[variable], nu), values) < tolerance, (name, nu)
            assert error(model.term_std(name, NEW[variable], nu), errors) < tolerance, (name, nu)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 1e-3)])
def test_a_covariate_and_a_smooth_on_very_uneven_knots(x64, tolerance):
    """The first smooth need not be the first term."""
    terms = [Linear("z"), Smooth("t", lam=30.0), Smooth("u", lam=0.5)]
    dense_terms = [
        DENSE_LINEAR,
        dense_smooth(SEEN["t"], np.unique(SEEN["t"]), 30),
        dense_smooth(SEEN["u"], quantile_knots(SEEN["u"], 20), 0.5),
    ]
    dense = DenseFit(dense_terms, [SEEN[v] for v in "ztu"], Y[USED], WEIGHTS[USED])
    with jax.enable_x64(x64):
        model = js.gam.fit(DATA, Y, terms, weights=WEIGHTS)
        assert_equals_dense(model, dense, "ztu", tolerance)
        assert np.isnan(model.fitted[5]) and np.isfinite(model.fitted[0])
        assert_allclose(model.residuals, Y - model.fitted, atol=tolerance)
        assert_allclose(model.term("z", [2.0, 3.0], nu=1), [model.coefficients["z"]] * 2)

        link, std = dense.predict([NEW[v] for v in "ztu"])
        half = stats.t.ppf(0.95, USED.sum() - dense.df) * std
        assert error(model.band(NEW, 0.9), [link - half, link + half]) < tolerance


def test_a_smooth_has_no_more_knots_than_distinct_values():
    terms = [Linear("z"), Smooth("t", lam=30.0), Smooth("u", lam=0.5)]
    few = np.minimum(DATA["u"].round(), 4)
    few[5] = 2.5  # this row is left out, so its value is no knot
    model = js.gam.fit(DATA | {"u": few}, Y, terms, weights=WEIGHTS)
    dense_terms = [
        DENSE_LINEAR,
        dense_smooth(SEEN["t"], np.unique(SEEN["t"]), 30),
        dense_smooth(few[USED], np.arange(5.0), 0.5),
    ]
    dense = DenseFit(dense_terms, [SEEN["z"], SEEN["t"], few[USED]], Y[USED], WEIGHTS[USED])
    assert_equals_dense(model, dense, "ztu", 1e-7)


def test_counts_with_a_first_smooth_on_a_cycle_and_given_knots():
    counts = np.where(USED, RNG.poisson(np.exp(1 + np.nan_to_num(Y))), np.nan)
    terms = [
        Smooth("t", cycle=19.0, lam=8.0),
        Smooth("u", knots=[9, 0.1, 1, 3], lam=2.0),
        Smooth("z", cycle=4.0, knots=[0, 0.5, 2, 3, 4], lam=1.0),  # 4 is 0 again
    ]
    dense_terms = [
        dense_smooth(SEEN["t"], np.unique(SEEN["t"] % 19), 8, cycle=19),
        dense_smooth(SEEN["u"], [0.1, 1, 3, 9], 2),
        dense_smooth(SEEN["z"], [0, 0.5, 2, 3], 1, cycle=4),
    ]
    model = js.gam.fit(DATA, counts, terms, family="poisson", weights=WEIGHTS)
    dense = DenseFit(dense_terms, [SEEN[v] for v in "tuz"], counts[USED], WEIGHTS[USED], True)
    assert_equals_dense(model, dense, "tuz", 1e-6)

    link, std = dense.predict([NEW[v] for v in "tuz"])
    half = stats.norm.ppf(0.975) * std
    assert_allclose(model.band(NEW), np.exp([link - half, link + half]), rtol=1e-5)
    assert_allclose(model.std(NEW), np.exp(link) * std, rtol=1e-5)


def test_one_gaussian_smooth_is_the_spline_by_reml_even_for_a_fast_wave():
    """Iterating from a stiff start would end at a line."""
    x = np.arange(500.0)
    y = np.sin(x / np.array([[2.0], [8], [60]])) + RNG.normal(0, 0.3, (3, 500))
    model = js.gam.fit({"x": x}, y, [Smooth("x")])
    spline = js.fit(x, y, criterion="reml")
    assert_allclose(model.lam["x"], spline.lam, rtol=1e-4)
    assert_allclose(model.fitted, spline.fitted, atol=1e-4)
    assert_allclose(model.dispersion, spline.noise_variance, rtol=1e-5)


def test_df_and_period_give_the_lam_of_each_variable_alone_under_a_constant_fit():
    counts = np.where(USED, RNG.poisson(20, 60), np.nan)
    exposure = RNG.uniform(1, 3, 60)
    terms = [Smooth("t", period=20.0), Smooth("u", df=4.0, knots=6)]
    options = {"family": "quasipoisson", "weights": WEIGHTS, "offset": np.log(exposure)}
    model = js.gam.fit(DATA, counts, terms, **options)
    rate = np.nansum(WEIGHTS * counts) / np.sum((WEIGHTS * exposure)[USED])
    working = WEIGHTS * rate * exposure
    assert error(model.lam["t"], js.fit(T, counts, weights=working, period=20.0).lam) < 1e-7
    assert error(model.lam["u"], js.fit(DATA["u"], counts, weights=working, df=4.0).lam) < 1e-6
    pearson = np.nansum(WEIGHTS * model.residuals**2 / model.fitted)
    assert error(model.dispersion, pearson / (USED.sum() - model.df)) < 1e-7

    for bad, cause in (
        (Smooth("t", period=0.1), "period of the term 't'"),
        (terms[0], "df of the term 'u'"),
    ):
        with pytest.raises(ValueError, match=cause):
            js.gam.fit(DATA, counts, [bad, Smooth("u", df=59.0, knots=6)], **options)


def test_an_unstated_theta_makes_pearsons_statistic_the_residual_df():
    x = np.arange(500.0)
    mean = np.exp(2 + np.sin(x / 60))
    y = np.stack([RNG.negative_binomial(3, 3 / (3 + mean)), RNG.binomial(40, mean / 40)])
    model = js.gam.fit({"x": x}, y, [Smooth("x")], family=NegativeBinomial())
    spread, even = model
    variances = spread.fitted + spread.fitted**2 / spread.theta
    assert error(np.sum(spread.residuals**2 / variances), 500 - spread.df) < 1e-6
    assert 2 < spread.theta < 4.5 and spread.dispersion == 1
    assert even.theta > 1e6 and list(model.status) == [js.Status.OK, js.Status.AT_BOUND]


def test_zero_counts_do_not_lure_a_quasi_fit_into_interpolation():
    """Rows whose mean is near 0 add nothing to Pearson's statistic, and so suggest no noise."""
    x = np.arange(200.0)
    means = np.repeat([50 * (x > 120), 0.03 + 0 * x, 3000 * np.exp(-((x - 100) ** 2) / 200)], 10, 0)
    y = np.random.default_rng(0).poisson(means)
    model = js.gam.fit({"x": x}, y, [Smooth("x")], family="quasipoisson")
    lower, upper = model.band({"x": x})
    is_covered = (lower < means) & (means < upper)
    for rows in np.split(np.arange(30), 3):
        assert np.mean(is_covered[rows][means[rows] > 0.02]) > 0.85
    assert model.df.max() < 40


def test_values_that_crowd_into_a_part_of_the_cycle_are_its_knots():
    hours = 24 * (np.arange(64) // 8) + 9.0 + np.arange(64) % 8
    y = np.cos(2 * hours % 48) + RNG.normal(0, 0.1, 64)
    terms = [Smooth("hour", lam=1e6), Smooth("hour", name="day", cycle=24, lam=0.01)]
    dense_terms = [dense_smooth(hours, hours, 1e6), dense_smooth(hours, hours[:8], 0.01, cycle=24)]
    dense = DenseFit(dense_terms, [hours, hours], y, np.ones(64))
    assert error(js.gam.fit({"hour": hours}, y, terms).fitted, dense.link) < 1e-7
