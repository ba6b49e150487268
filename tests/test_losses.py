import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspline as js
from tests.oracle import Dense
from tests.support import awkward, check_gradient, error, slow

X, Y, W = awkward()
SPIKED = Y + np.isin(np.arange(30), [4, 20]) * 5
FACTORS = {
    js.Huber(1.0, 0.2): lambda e: np.minimum(1, 0.2 / abs(e)),
    js.Bisquare(4.0, 0.3): lambda e: np.maximum(1 - (e / 1.2) ** 2, 0) ** 2,
    js.Expectile(0.1): lambda e: np.where(e > 0, 0.2, 1.8),
}
HUBER, BISQUARE, EXPECTILE = FACTORS


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (BISQUARE, {}),
        (EXPECTILE, {"degree": 1}),
        slow(HUBER, {"degree": 7}),
        slow(HUBER, {"degree": 1, "cycle": 19.0}),
        slow(EXPECTILE, {"pins": [js.Pin(3.3, 1.0)]}),
    ],
    ids=str,
)
def test_the_weights_reproduce_themselves_in_dense_algebra(loss, options):
    spline = js.fit(X, SPIKED, weights=W, lam=2.0, loss=loss, **options)
    truth = Dense(X, SPIKED, 2.0, spline.weights, **options)
    factors = np.where(np.isnan(Y), 0, FACTORS[loss](np.sqrt(W) * (SPIKED - truth.fitted)))
    assert spline.status == js.Status.OK
    assert error(spline.weights, W * factors) < 1e-7
    for name in ("fitted", "leverage", "gcv"):
        assert error(getattr(spline, name), getattr(truth, name)) < 1e-10


@pytest.mark.slow
def test_bisquare_shrugs_off_outliers_and_costs_little_without_them():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    truth = np.sin(8 * x)[None]
    clean = truth + 0.2 * rng.normal(size=(96, 200))
    spiked = clean + (rng.random(clean.shape) < 0.1) * 0.2 * rng.uniform(10, 30, clean.shape)

    def typical_error(y, **options):
        values = js.smooth(np.float32(x), np.float32(y), **options)
        return np.median(np.sqrt(np.mean((values - truth) ** 2, axis=1)))

    assert typical_error(spiked, loss="bisquare") < 1.25 * typical_error(clean)
    assert typical_error(clean, loss="bisquare") < 1.1 * typical_error(clean)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 3.3])
def test_mostly_constant_data_get_that_constant(level):
    x = np.arange(30.0)
    for y in (np.full(30, level), np.where(x % 7 == 3, 9.0, level)):
        np.testing.assert_allclose(js.smooth(x, y, loss="bisquare"), level, atol=1e-6)


@pytest.mark.slow
def test_a_spike_on_data_without_noise_is_removed():
    x = np.arange(30.0)
    at_end, *inner = (
        js.smooth(x, np.sin(x / 4) + 50 * (x == k), loss="bisquare") for k in (0, 5, 12, 15, 20)
    )
    assert max(error(values, np.sin(x / 4)) for values in inner) < 0.02
    # At an end, Huber's start leans towards it, so two neighbours go with it and leave a line.
    assert error(at_end[3:], np.sin(x / 4)[3:]) < 0.02 and abs(at_end[0]) < 0.5


@pytest.mark.slow
def test_df_and_period_set_lam_before_the_reweighting():
    for stated in ({"df": 6.0}, {"period": 9.0}):
        robust, plain = (
            js.fit(X, SPIKED, degree=1, loss=loss, **stated) for loss in ("huber", None)
        )
        assert robust.lam == pytest.approx(float(plain.lam))
        assert robust.weights.min(where=~np.isnan(Y), initial=1) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "number", "is_stated"),
    [(js.Expectile, 0.2, True), (js.Bisquare, 4.685, True), (js.Huber, 1.345, False)],
)
def test_gradients_pass_through_the_scale_and_the_chosen_lam(make, number, is_stated):
    def loss(y, w, number, lam):
        options = {"lam": lam} if is_stated else {"degree": 1, "criterion": "reml"}
        y = jnp.where(np.isnan(Y), np.nan, y)
        return jnp.sum(js.smooth(X, y, weights=w, loss=make(number), **options) ** 3)

    # A chosen lam ends at its floor on the first, and well inside its range on the second.
    for y in (SPIKED, SPIKED + 0.6 * np.random.default_rng(1).normal(size=30))[: 2 - is_stated]:
        check_gradient(loss, np.nan_to_num(y), W, number, 2.0, step=1e-4, tolerance=2e-4)


def test_bad_numbers_raise_or_give_a_status():
    for loss, message in [
        (js.Expectile(1.0), "tau must lie strictly between"),
        (js.Huber(k=0), "k must be positive"),
        (js.Bisquare(scale=-1), "scale must be positive"),
        ("l1", "loss must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.fit(X, Y, loss=loss)
    with pytest.raises(ValueError, match="loss and pooled"):
        js.fit(X, Y, loss="huber", pooled=True)
    status = jax.jit(lambda loss: js.fit(X, Y, lam=1.0, degree=1, loss=loss).status)
    assert [status(js.Expectile(tau)) for tau in (0.5, 1.5)] == [0, js.Status.INVALID_INPUT]


@pytest.mark.slow
def test_a_reweighting_that_runs_out_says_so(monkeypatch):
    monkeypatch.setattr("jaxspline._selection.reweighting.MAX_STEPS", 2)
    fit = jax.jit(lambda y: js.fit(X[:29], y, lam=2.0, degree=1, loss=HUBER))
    assert fit(SPIKED[:29]).status == js.Status.NOT_CONVERGED
