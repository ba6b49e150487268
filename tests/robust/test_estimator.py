"""The estimator with its own scale, by simulation, in JAX's default float32."""

import numpy as np
import pytest

import jaxspline as js
from tests.support import error, slow

pytestmark = pytest.mark.usefixtures("without_x64")

X = np.arange(192.0)
SHAPE = (64, 192)
WAVE = np.sin(X / 21)
RNG = np.random.default_rng(0)  # only for the tables that are made on import


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def hill(centre, width):
    return np.exp(-(((X - centre) / width) ** 2))


def noisy(truth, sd=0.2, rng=RNG):
    return truth + sd * rng.normal(size=SHAPE)


def wild(share, size=4.0, rng=RNG):
    return size * rng.uniform(0.5, 1.5, SHAPE) * (rng.random(SHAPE) < share)


def rmse(values, truth):
    return np.sqrt(np.mean((np.asarray(values) - truth) ** 2, axis=-1))


UNEVEN, DOSES = np.cumsum(RNG.gamma(1.2, size=192)), X // 12
STEEP, SUN = 4 / (1 + np.exp(3 * (7 - DOSES))), np.maximum(np.cos(X / 13), 0)
DESIGNS = {  # x, the truth, good data, what spoils them, and how far the error may grow
    "clean": (X, WAVE, noisy(WAVE), 0, 1.1),
    "a tenth wild": (X, WAVE, noisy(WAVE), wild(0.1), 1.2),
    "a fifth wild": (X, WAVE, noisy(WAVE), wild(0.2), 1.35),
    "fill values": (X, WAVE, noisy(WAVE), wild(0.05, 1e6), 1.2),
    "uneven": (UNEVEN, np.sin(UNEVEN / 21), noisy(np.sin(UNEVEN / 21)), wild(0.1), 1.3),
    "replicates": (DOSES, STEEP, noisy(STEEP, 0.1), 0, 1.2),
    "rounded": (X, 3 * WAVE, np.round(noisy(3 * WAVE, 0.3)), 0, 1.25),
    "counts": (X, 0.2 + 4 * hill(70, 30), RNG.poisson(0.2 + 4 * hill(70, 30), SHAPE), 0, 1.25),
    "quiet at night": (X, SUN, SUN * noisy(1, 0.1), 0, 1.25),
    "noise that varies": (X, WAVE, noisy(WAVE, 0.02 + 0.5 * (X < 60)), 0, 1.15),
    "a peak": (X, 4 * hill(60, 3.5), noisy(4 * hill(60, 3.5), 0.1), 0, 1.15),
    "a step": (X, 3.0 * (X > 70), noisy(3.0 * (X > 70), 0.15), 0, 1.4),
}


# One design is among the core tests, so that the estimator runs on JAX 0.10 too.
@pytest.mark.parametrize("name", [k if k == "a tenth wild" else slow(k) for k in DESIGNS])
def test_it_costs_little_on_good_data_and_shrugs_off_outliers(name):
    x, truth, good, spoilers, most = DESIGNS[name]
    ratios = rmse(js.smooth(x, good + spoilers, loss="bisquare"), truth) / rmse(
        js.smooth(x, good), truth
    )
    assert np.median(ratios) < most


@pytest.mark.slow
def test_the_order_of_tied_rows_changes_nothing(rng):
    y = noisy(STEEP, 0.1, rng) + wild(0.05, rng=rng)
    order = np.lexsort((rng.random(192), DOSES))
    first, second = (js.smooth(DOSES, rows, loss="bisquare") for rows in (y, y[:, order]))
    assert error(first, second) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_a_stated_smoothness_keeps_a_season_and_the_errors_stay_honest(loss, rng):
    def fit(y):
        return js.fit(X, y, period=40.0, loss=loss)

    season = 9 * hill(90, 25)
    y = noisy(season, 0.01, rng)
    assert np.median(rmse(fit(y).fitted, season) / rmse(js.smooth(X, y, period=40.0), season)) < 1.3

    y = noisy(WAVE, rng=rng)
    near, far = (fit(y + size * (X == 50)).std(X) for size in (9, 999))
    assert error(far, near) < 0.01 and np.median(far / fit(y).std(X)) < 1.1
    lower, upper = fit(WAVE + 0.2 * rng.standard_t(2.5, SHAPE)).band(X)
    assert 0.93 < np.mean((lower < WAVE[None]) & (WAVE[None] < upper)) < 0.99


@pytest.mark.slow
def test_a_baseline_runs_under_the_peaks_through_the_noise(rng):
    truth = 1 + X / 100 + np.cos(X / 60)
    bare = noisy(truth, 0.05, rng)
    y = bare + 8 * hill(40, 3) + 3 * hill(120, 5) + 5 * hill(135, 2)
    found, best = js.smooth(X, y, lam=1e5, loss="baseline"), js.smooth(X, bare, lam=1e5)
    assert abs(np.mean(found - truth[None])) < 0.01
    assert np.median(rmse(found, truth) / rmse(best, truth)) < 1.6
