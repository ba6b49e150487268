"""What an additive model obeys, in every family and on every kind of series."""

import warnings

import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxspline as js
from jaxspline.gam import Linear, NegativeBinomial, Smooth
from tests.laws.battery import LENGTH, battery, grid

pytestmark = pytest.mark.slow

TERMS = [Smooth("x"), Smooth("x", name="season", cycle=7.0, knots=5), Linear("z")]
EACH = 6

# The link of each kind of series, as a function of x.
LINKS = {
    "ordinary": lambda x: 2 + np.sin(x / 9) + 0.4 * np.sin(2 * np.pi * x / 7),
    "flat": lambda x: 1 + 0 * x,
    "sparse": lambda x: -1 + np.sin(x / 15),
    "huge": lambda x: 11 + np.sin(x / 9),
    "growth": lambda x: x / 7 - 2,
    "epidemic": lambda x: 6 - ((x - 45) / 8) ** 2,
    "ties": lambda x: 2 + np.sin(x / 9),
    "long gap": lambda x: np.where(abs(x - 40) < 16, np.nan, 2 + np.sin(x / 9)),
    "short": lambda x: np.where(x < 14, 2.0, np.nan),
    "constant": lambda x: 1 + 0 * x,
    "zeros": lambda x: -60 + 0 * x,
    "separated": lambda x: np.where(x < 40, -60.0, 3.0),
    "empty": lambda x: np.nan * x,
}
# These may have no finite fit: the others must be valid.
MAY_DIVERGE = {"zeros", "separated", "empty"}


def spread(rng, link):
    return rng.gamma(5, np.exp(link) / 5)


def chance(link):
    return expit(np.where(link == 3, 60, link - 1.5))


# For each family: how y is drawn, its weight, and which more kinds may have no finite fit.
FAMILIES = {
    "poisson": (lambda rng, link: rng.poisson(np.exp(link)), 1, set()),
    "quasipoisson": (lambda rng, link: rng.poisson(spread(rng, link)), 1, set()),
    NegativeBinomial(): (lambda rng, link: rng.poisson(spread(rng, link)), 1, set()),
    "gamma": (lambda rng, link: spread(rng, np.maximum(link, -20)), 1, set()),
    "quasibinomial": (lambda rng, link: rng.binomial(30, chance(link)) / 30, 30, {"huge"}),
    "binomial": (
        lambda rng, link: rng.binomial(1, chance(link)),
        1,
        {"huge", "growth", "epidemic", "short", "constant", "sparse"},
    ),
}


def draws(family):
    rng = np.random.default_rng(0)
    kinds = np.repeat(list(LINKS), EACH)
    x = np.stack([grid(rng, 20).repeat(4) if kind == "ties" else grid(rng) for kind in kinds])
    link = np.stack([LINKS[kind](own) for kind, own in zip(kinds, x, strict=True)])
    y = FAMILIES[family][0](rng, np.nan_to_num(link)) + 0 * link
    y[kinds == "constant"] = y[kinds == "constant"].max(axis=1, keepdims=True)
    # With the rows in reverse, every fit in a test sorts them, and so shares one program.
    return kinds, *(np.float32(values[:, ::-1]).astype(float) for values in (x, y))


def fit(data, y, family, x64=True, weight=1):
    with jax.enable_x64(x64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ series")
        model = js.gam.fit(data, y, TERMS, family=family, weights=weight)
        return model, np.asarray(model.linear_predictor, float)


def is_valid(model):
    return np.isin(model.status, [js.Status.OK, js.Status.AT_BOUND])


def check_laws(kinds, x, y, family, may_fail, weight=1):
    rng = np.random.default_rng(1)
    data = {"x": x, "z": np.float32(rng.normal(size=x.shape)).astype(float)}
    model, link = fit(data, y, family, weight=weight)
    seen = ~np.isnan(y)
    valid = is_valid(model)
    assert set(kinds[~valid]) <= may_fail
    assert np.isfinite(link[valid[:, None] & seen]).all()
    errors = np.asarray(model.std(data, link=True))
    assert np.isfinite(errors[valid[:, None] & seen]).all()
    size = np.where(seen, abs(link), 0).max(axis=1, keepdims=True)

    def differing(other, other_link, share_of_error, rounding):
        """The kinds in which both fits are valid, and yet they differ."""
        is_far = abs(other_link - link) > share_of_error * errors + rounding * size
        return set(kinds[valid & is_valid(other) & np.any(is_far & seen, axis=1)])

    # float32 agrees with float64, or says that it does not.
    narrow, narrow_link = fit(data, y, family, x64=False, weight=weight)
    assert set(kinds[~is_valid(narrow)]) <= may_fail
    assert differing(narrow, narrow_link, 0.05, 1e-5) == set()

    # The order of the rows does not matter, nor does the unit of a covariate, nor a missing row.
    order = rng.permutation(LENGTH)

    def rearranged(values, added):
        return np.pad(values[:, order], ((0, 0), (0, 3)), constant_values=added)

    moved = {"x": rearranged(x, 3.3), "z": rearranged(1e6 - 1e3 * data["z"], -1e9)}
    other, other_link = fit(moved, rearranged(y, np.nan), family, weight=weight)
    assert differing(other, other_link[:, np.argsort(order)], 1e-3, 1e-9) == set()
    return model, valid


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_laws_hold_in_each_family(family):
    kinds, x, y = draws(family)
    _, weight, may_diverge = FAMILIES[family]
    model, valid = check_laws(kinds, x, y, family, MAY_DIVERGE | may_diverge, weight)

    # A series whose mean heads for a bound is flagged.
    at_bound = np.all(y == 0, axis=1) | ("binomial" in str(family)) & (kinds == "separated")
    assert np.all(model.status[at_bound] == js.Status.NOT_CONVERGED)
    assert at_bound.any() or family == "gamma"

    # The intercept is not penalised, so the scores add up to zero.
    mean = np.asarray(model.fitted)
    factors = 1 / mean if family == "gamma" else np.ones_like(mean)
    if isinstance(family, NegativeBinomial):
        factors = 1 / (1 + mean / np.asarray(model.theta)[:, None])
    total = np.nansum(factors * (y - mean), axis=1)
    assert np.all(abs(total[valid]) <= 1e-6 * np.nansum(factors * y, axis=1)[valid])


def test_the_laws_hold_for_gaussian_data():
    kinds, batch = battery(seed=0, each=3)
    batch = batch._replace(x=batch.x[:, ::-1], y=batch.y[:, ::-1], truth=batch.truth[:, ::-1])
    model, valid = check_laws(kinds, batch.x, batch.y, "gaussian", {"empty"})
    is_knowable = valid & np.isfinite(batch.truth).any(axis=1) & ~batch.has_outlier
    is_knowable &= np.char.find(kinds, "twice") < 0  # nothing guards against copied rows
    misses = np.nanmean((np.asarray(model.fitted) - batch.truth)[is_knowable] ** 2, axis=1) ** 0.5
    assert list(kinds[is_knowable][misses > 0.8 * batch.noise[is_knowable] + 1e-4]) == []
