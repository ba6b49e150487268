import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import jaxspline as js
from jaxspline._model import SEARCHES as NAMES
from jaxspline._selection import searches
from jaxspline._selection.phases import Range
from tests.oracle import Dense
from tests.support import ROOT, awkward, error, slow, wiggle

SEARCHES = {name: name for name in NAMES} | {
    "adam": optax.adam(0.1),
    "lbfgs": optax.lbfgs(),
}
OK, AT_BOUND = js.Status.OK, js.Status.AT_BOUND


def dense_optimum(score, near):
    def objective(u):
        return score(np.exp(u))

    return np.exp(minimize_scalar(objective, np.log(near) + np.array([-0.2, 0.2]), tol=1e-7).x)


def asking(criterion, noise_variance=0.045):
    return {
        "criterion": criterion,
        "noise_variance": noise_variance if criterion == "mse" else None,
    }


@pytest.mark.parametrize(
    ("criterion", "degree"),
    [
        ("gcv", 3),
        *(slow(name, 3) for name in ("reml", "cv", "mse")),
        *(slow(*case) for case in [("gcv", 1), ("reml", 5), ("cv", 7)]),
    ],
)
def test_the_optimum_is_that_of_dense_algebra(criterion, degree):
    x, y, w = (a[:24] for a in awkward(3))
    spline = js.fit(x, y, weights=w, degree=degree, **asking(criterion))

    def score(lam):
        truth = Dense(x, y, lam, w, degree)
        return truth.mse(0.045) if criterion == "mse" else getattr(truth, criterion)

    assert spline.status == OK
    assert spline.lam == pytest.approx(dense_optimum(score, float(spline.lam)), rel=1e-5)


@pytest.mark.parametrize("criterion", [*map(slow, ("gcv", "cv", "reml", "mse"))])
def test_a_pool_is_one_block_diagonal_problem(criterion):
    x, y, w = (a[:24] for a in awkward(3))
    rows = np.stack([y, np.where(x < 9, np.nan, 3 * np.cos(x / 2) + np.sin(x**2)), np.nan * y])
    with pytest.warns(RuntimeWarning, match="too few"):
        spline = js.fit(x, rows, weights=w, pooled=True, **asking(criterion))

    def score(lam):
        fits = [Dense(x, row, lam, w) for row in rows[:2]]
        n, df, rss, penalised = (
            float(sum(getattr(fit, name) for fit in fits))
            for name in ("n", "df", "rss", "penalised")
        )
        log_det = sum(fit.reml - (fit.n - 2) * np.log(float(fit.penalised)) for fit in fits)
        return {
            "gcv": rss / (n - df) ** 2,
            "cv": sum(fit.n * fit.cv for fit in fits),
            "reml": (n - 4) * np.log(penalised) + log_det,
            "mse": rss + 2 * 0.045 * df,
        }[criterion]

    assert spline.lam[0] == spline.lam[1]
    assert spline.lam[0] == pytest.approx(dense_optimum(score, float(spline.lam[0])), rel=1e-5)


@pytest.mark.slow
def test_a_pooled_df_is_the_mean():
    x, y = wiggle(30)
    spline = js.fit(np.stack([x, x**2]), np.stack([y, y]), df=6, pooled=True, degree=1)
    assert spline.lam[0] == spline.lam[1]
    assert spline.df.mean() == pytest.approx(6, abs=1e-9)


def trying_cases(dtype):
    x, y = wiggle()
    i = np.arange(100)
    cases = {
        "plain": (x, y),
        "narrow": (x * 1e-3, y),
        "wide": (x * 1e5, y),
        "huge": (x * 1e15, y * 1e12),
        "tiny": (x * 1e-15, y * 1e-12),
        "offset": (x, y + 1e4),
        "constant": (x, 0 * x + 3.3),
        "zero": (x, 0 * x),
        "line": (x, 1 + 2 * x),
        "two points": (x, np.where(i < 2, y, np.nan)),
        "two sites": (1.0 * (i > 50), y),
        "noise": (x, np.random.default_rng(0).normal(size=100)),
        "outlier": (x, 1.0 * (i == 40)),
        "one site": (0 * x, y),
    }
    return list(cases), *(
        np.stack(arrays).astype(dtype) for arrays in zip(*cases.values(), strict=True)
    )


@pytest.mark.parametrize(
    ("search", "criterion", "dtype"),
    [
        *(slow(search, "gcv", np.float32) for search in SEARCHES),
        *(slow(search, "gcv", np.float64) for search in ("global", "golden", "gradient", "lbfgs")),
        # A search sees only values and slopes, so each other criterion meets one of either kind.
        *(slow("global", criterion, np.float32) for criterion in ("cv", "reml", "mse")),
        *(
            slow(*pair, np.float32)
            for pair in [("lbfgs", "cv"), ("gradient", "reml"), ("adam", "mse")]
        ),
    ],
)
def test_every_search_on_plain_scaled_and_degenerate_data(search, criterion, dtype):
    names, x, y = trying_cases(dtype)
    noise = 0.045 * np.array([{"huge": 1e24, "tiny": 1e-24}.get(name, 1) for name in names])
    with pytest.warns(RuntimeWarning, match="1 of 14 series have too few"):
        spline = js.fit(x, y, search=SEARCHES[search], **asking(criterion, noise))
    status, log_lam = (
        dict(zip(names, a.tolist(), strict=True)) for a in (spline.status, spline.log_lam)
    )

    expected = float(js.fit(*wiggle(), **asking(criterion)).log_lam)
    scales = {"plain": 1, "narrow": 1e-3, "wide": 1e5, "huge": 1e15, "tiny": 1e-15, "offset": 1}
    for name, scale in scales.items():
        assert status[name] == OK
        tolerance = 1e-6 if dtype is np.float64 else 1e-2
        assert log_lam[name] - 3 * np.log(scale) == pytest.approx(expected, abs=tolerance)
    for name in ("constant", "zero", "line", "two points", "two sites"):
        assert (status[name], log_lam[name]) == (AT_BOUND, np.inf)
    assert error(spline.fitted[6:9], y[6:9]) < 1e-5
    assert status["noise"] == OK
    assert status["outlier"] <= (js.Status.NOT_CONVERGED if search == "adam" else AT_BOUND)
    assert status["one site"] == js.Status.TOO_FEW_POINTS
    assert np.isfinite(spline.fitted[:-1]).all() and np.isfinite(spline.gcv[:-1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_gradient_needs_at_most_half_the_evaluations_of_golden(dtype):
    _, x, y = trying_cases(dtype)
    with pytest.warns(RuntimeWarning, match="too few"):
        golden, gradient = (js.fit(x, y, search=s).evaluations[:6] for s in ("golden", "gradient"))
    assert (2 * gradient <= golden).all()


@pytest.mark.slow
def test_global_finds_the_lower_minimum_and_golden_the_nearer():
    cases = json.loads((ROOT / "tests/golden/gcvspl.json").read_text())["cases"]
    cold, warm = (case for case in cases if case["id"].startswith("m2_local_min"))
    x, y = cold["inputs"]["X"], cold["inputs"]["Y"][0]
    near, far = (js.fit(x, y, search="golden", init=init) for init in (0.01, 100.0))
    assert near.lam == pytest.approx(cold["exact"]["p"], rel=1e-5)
    assert far.gcv == pytest.approx(warm["exact"]["WK"][0], rel=1e-7)
    assert js.fit(x, y).gcv == pytest.approx(float(far.gcv)) and far.gcv < near.gcv


@pytest.mark.slow
def test_global_is_no_worse_than_a_fine_grid():
    rng, x = np.random.default_rng(0), np.arange(64.0)
    fine = 0.5 * rng.random((60, 1)) * np.sin(x / rng.uniform(0.8, 2, (60, 1)))
    y = rng.random((60, 1)) * np.sin(x / 12) + fine + 0.3 * rng.normal(size=(60, 64))
    scores = np.stack([js.gcv(x, y, lam=lam) for lam in np.logspace(-6, 9, 300)])
    assert (js.gcv(x, y) <= scores.min(axis=0) * (1 + 1e-6)).all()


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_long_lines_in_float32_give_the_line(criterion):
    rng = np.random.default_rng(0)
    x = np.float32([np.arange(1000), np.cumsum(rng.uniform(0.5, 1.5, 1000))])
    assert (js.fit(x, x / x[:, -1:], criterion=criterion).lam == np.inf).all()


@pytest.mark.slow
def test_global_finds_a_minimum_below_its_grid():
    """Close pairs on a quiet, quick wave put the lowest score between the grid and lam = 0."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 64, (60, 64)))
    y = np.sin(x / rng.uniform(0.7, 1.2, (60, 1))) + 0.001 * rng.normal(size=(60, 64))
    scores = np.stack([js.gcv(x, y, lam=lam) for lam in np.exp(np.arange(-10, 0, 0.1))])
    assert (scores.argmin(axis=0) < 30).mean() > 0.5
    assert (js.gcv(x, y) <= scores.min(axis=0) * (1 + 1e-6)).mean() > 0.9


@pytest.mark.parametrize("apart", [0, 1e-6])
def test_two_close_sites_that_agree_do_not_make_the_default_interpolate(apart):
    x, y = wiggle()
    x, y = np.r_[x, x[50] + apart], np.r_[y, y[50] + apart]
    assert js.gcv(x, y, lam=0) < js.gcv(x, y, lam=1e-3)  # the fluke is the lowest score
    assert js.fit(x, y).df == pytest.approx(7, abs=0.5)


@pytest.mark.slow
def test_an_optimiser_that_cannot_arrive_says_so():
    x, y = wiggle(30)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        js.smooth(x, y, degree=1, search=optax.sgd(1e-9))


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
def test_the_searches_take_any_function(search):
    def locate(centre):
        range_ = Range(*jnp.array([-30.0, 30, -20, 20, 0, 1, 1e-14, -20, 1]))
        return searches.minimise(lambda u: jnp.hypot(2, u - centre), range_, SEARCHES[search])

    found = jax.jit(jax.vmap(locate))(jnp.array([-7.3, 0.2, 11.0, 99.0]))
    np.testing.assert_allclose(found.log_lam[:3], [-7.3, 0.2, 11], atol=1e-6)
    assert found.at_bound.tolist() == [False, False, False, True]
    assert found.converged.all()


@pytest.mark.slow
def test_chunks_choose_the_same_lam_wherever_the_first_sites_tie():
    (x, y), rows = wiggle(30), np.arange(30)
    for first in range(9):
        data = np.where(rows == first + 1, x[first], x), np.where(rows < first, np.nan, y)
        chunked = js.smooth(*data, method="parallel")
        assert error(chunked, js.fit(*data).fitted) < 1e-8


@pytest.mark.slow
def test_gamma_counts_each_degree_of_freedom_more():
    x, y, w = awkward(3)

    def score(lam, gamma=1.4):
        truth = Dense(x, y, lam, w)
        return truth.n * float(truth.rss) / (truth.n - gamma * truth.df) ** 2

    spline = js.fit(x, y, weights=w, gamma=1.4)
    assert spline.lam == pytest.approx(dense_optimum(score, float(spline.lam)), rel=1e-5)
    assert spline.gcv == pytest.approx(score(float(spline.lam)), rel=1e-11)
    assert js.gcv(x, y, weights=w, lam=2.0, gamma=1.4) == pytest.approx(score(2.0), rel=1e-11)
    assert js.gcv(x, y, weights=w, lam=1e-3, gamma=1.4) == np.inf
    assert js.fit(x, y, weights=w, gamma=20.0).lam == np.inf  # no fit has a finite score
    for options in ({"gamma": 0}, {"gamma": 1.2, "criterion": "reml"}):
        with pytest.raises(ValueError, match="gamma"):
            js.fit(x, y, **options)
