"""Rows that were recorded twice must not lure a criterion, and true replicates must count."""

import numpy as np
import pytest

import jaxspline as js

pytestmark = pytest.mark.slow


def readings(rng, repeated, difference):
    """Rounded series of 96 readings, of which some come again a second later.

    The shape is that of the robust tests, whose programs it shares.
    """
    x = 300.0 * np.arange(96)
    first = np.round(rng.normal(120 + 40 * np.sin(x / 4000), 6, (64, 96)))
    second = rng.normal(first, difference)
    second[:, rng.permutation(96) >= repeated] = np.nan
    return np.stack([x, x + 1], -1).ravel(), np.stack([first, second], -1).reshape(64, -1)


@pytest.mark.usefixtures("without_x64")
@pytest.mark.parametrize("options", [{}, {"criterion": "reml"}, {"loss": "bisquare"}], ids=str)
def test_a_second_reading_leaves_the_smoothness_as_it_was(options):
    once = js.fit(*readings(np.random.default_rng(0), 0, 0), **options)
    for repeated, difference in [(96, 0), (10, 0), (96, 1), (96, 3)]:
        twice = js.fit(*readings(np.random.default_rng(0), repeated, difference), **options)
        assert np.median(twice.df / once.df) == pytest.approx(1, abs=0.1)
        assert twice.df.max() < 1.5 * once.df.max()
        assert np.median(twice.std(2e4) / once.std(2e4)) > 0.6


def test_replicates_that_agree_because_they_are_0_or_1_count_in_full():
    x = np.arange(12.0).repeat(10)
    ones = np.array([0, 0, 0, 0, 0, 3, 7, 10, 10, 10, 10, 10])
    y = (np.arange(10) < ones[:, None]).ravel().astype(float)
    spline = js.fit(x, y, criterion="reml")
    assert spline.df == pytest.approx(7.39, abs=0.01)


def test_ratings_with_replicates_get_the_plain_criterion():
    rng, x = np.random.default_rng(0), np.arange(12.0).repeat(10)
    for sd in (0.1, 0.3, 0.6):
        y = np.round(rng.normal(3 + 2 * np.tanh(x - 5), sd, (32, 120)))
        spline = js.fit(x, y)
        nearby = np.minimum(*(js.gcv(x, y, lam=spline.lam * k) for k in (0.99, 1.01)))
        assert (spline.gcv <= nearby * (1 + 1e-12)).all()


def test_a_logistic_fit_by_reweighting_settles_on_tied_ages():
    rng = np.random.default_rng(0)
    age = rng.integers(1, 150, 120).astype(float)
    present = rng.random(120) < 0.1 + 0.6 * np.exp(-(((age - 90) / 35) ** 2))
    logit, lams = np.zeros(120), []
    for _ in range(30):
        chance = 1 / (1 + np.exp(-logit))
        weights = chance * (1 - chance)
        spline = js.fit(
            age, logit + (present - chance) / weights, weights=weights, criterion="reml"
        )
        logit = np.asarray(spline.fitted)
        lams.append(float(spline.lam))
    assert np.ptp(lams[-10:]) < 1e-3 * lams[-1]
    assert len(set(zip(age, logit, strict=True))) == len(set(age))


def seasons(rng, rows, kind):
    """128 draws of 46 values, and the same with that many more rows. NaN pads them to one shape."""
    x = np.tile(8.0 * np.arange(46), (128, 1))
    truth = 0.5 - 0.3 * np.cos(2 * np.pi * x / 365)
    y = truth + 0.05 * rng.normal(size=x.shape)
    picks, noise = rng.random(x.shape).argsort()[:, :8], 0.05 * rng.normal(size=(128, 8))
    more_x, more_y, more_truth = (np.take_along_axis(a, picks, 1) for a in (x, y, truth))
    more_x = np.where(np.arange(8) < rows, more_x + 1e-4 * (kind == "near"), np.nan)
    more_y = {"exact": more_y, "near": more_y + noise / 30, "true": more_truth + noise}[kind]
    return np.c_[x, more_x], np.c_[y, more_y]


@pytest.mark.parametrize("rows", [1, 2, 4, 8])
def test_repeated_rows_do_not_lure_the_default_but_replicates_count(rows):
    alone = js.fit(*seasons(np.random.default_rng(rows), 0, "exact")).df
    for kind in ("exact", "near"):
        df = js.fit(*seasons(np.random.default_rng(rows), rows, kind)).df
        assert np.mean(df > 40) <= 0.05
        assert np.median(abs(df - alone)) < 0.5
    x, y = seasons(np.random.default_rng(rows), rows, "true")
    spline = js.fit(x, y)
    nearby = np.minimum(*(js.gcv(x, y, lam=spline.lam * factor) for factor in (0.99, 1.01)))
    assert np.mean(spline.gcv <= nearby) > 0.99


def test_repeats_are_found_on_uneven_x_and_nowhere_else():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 1, (128, 27)))
    y, blank = np.sin(8 * np.pi * x) + rng.normal(0, 0.07, x.shape), np.full(x.shape, np.nan)
    x, shuffle = np.c_[x, x], rng.permutation(54)
    once, twice = (js.fit(x[:, shuffle], np.c_[y, other][:, shuffle]) for other in (blank, y))
    # The copies halve the mean step, which now and then changes who is an honest neighbour.
    assert np.isclose(twice.log_lam, once.log_lam + np.log(2), atol=1e-5).mean() > 0.98
    assert abs(twice.df - once.df).max() < 2
    counts = rng.poisson(2 + np.sin(8 * x)).astype(float)  # these replicates often agree
    for rows in (np.c_[y, blank], counts):
        spline = js.fit(x, rows)
        nearby = np.minimum(*(js.gcv(x, rows, lam=spline.lam * k) for k in (0.99, 1.01)))
        assert (spline.gcv <= nearby * (1 + 1e-12)).all()


def test_triplicates_keep_a_season_of_four_points():
    x = np.arange(40.0).repeat(3)
    truth = np.sin(np.pi * x / 2 + 0.4) + x / 20
    y = np.random.default_rng(0).normal(truth, 0.05, (32, 120))
    assert abs(np.asarray(js.fit(x, y).fitted) - truth).max() < 0.15
