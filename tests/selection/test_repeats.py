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
