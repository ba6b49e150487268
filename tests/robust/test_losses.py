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
        slow(EXPECTILE, {"degree": 1}),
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
        robust, plain = (js.fit(X, SPIKED, degree=1, loss=loss, **stated) for loss in (HUBER, None))
        assert robust.lam == pytest.approx(float(plain.lam))
        assert robust.weights.min(where=~np.isnan(Y), initial=1) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "number", "is_stated"),
    [
        (js.Expectile, 0.2, True),
        (lambda _: js.Baseline(), 1.0, True),
        (js.Huber, 1.345, True),
        (js.Bisquare, 4.685, False),
    ],
)
def test_gradients_pass_through_the_scale_and_the_chosen_lam(make, number, is_stated):
    def loss(y, w, number, lam):
        options = {"lam": lam} if is_stated else {}
        y = jnp.where(np.isnan(Y), np.nan, y)
        return jnp.sum(js.smooth(X, y, weights=w, loss=make(number), **options) ** 3)

    # A chosen lam ends at its floor on the last, and well inside its range on the others.
    noisy = SPIKED + 0.6 * np.random.default_rng(1).normal(size=30)
    for y in [SPIKED] if is_stated else [SPIKED, noisy, np.sin(X / 3) + 5 * (SPIKED > 4) + Y / 99]:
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
    monkeypatch.setattr("jaxspline._robust.reweighting.MAX_STEPS", 2)
    fit = jax.jit(lambda y: js.fit(X[:29], y, lam=2.0, degree=1, loss=HUBER))
    assert fit(SPIKED[:29]).status == js.Status.NOT_CONVERGED


@pytest.mark.slow
def test_with_a_stated_scale_lam_is_that_of_gcv_on_hubers_pseudo_data():
    huber, bisquare = (
        js.fit(X, SPIKED, weights=W, loss=loss(scale=0.2)) for loss in (js.Huber, js.Bisquare)
    )
    u = np.sqrt(W) * np.asarray(huber.residuals) / 0.2
    slope = np.nanmean(2 * (np.clip(u + 0.25, -1.345, 1.345) - np.clip(u - 0.25, -1.345, 1.345)))
    pseudo = huber.fitted + 0.2 * np.clip(u, -1.345, 1.345) / np.sqrt(W) / slope
    assert huber.lam == pytest.approx(slope * float(js.fit(X, pseudo, weights=W).lam), rel=1e-5)
    assert bisquare.lam == pytest.approx(float(huber.lam), rel=1e-9)


def test_choices_that_cannot_be_sound_are_refused_or_warned_of():
    with pytest.raises(ValueError, match="Baseline needs a stated smoothness"):
        js.fit(X, Y, loss="baseline")
    with pytest.warns(RuntimeWarning, match="state the smoothness"):
        jax.eval_shape(lambda y: js.smooth(X, y, degree=1, loss=js.Expectile(0.99)), Y)
    split = np.where(np.arange(30) % 5 < 2, Y + 9 * (-1) ** np.arange(30), Y)
    with pytest.warns(RuntimeWarning, match="over a third of their points rejected"):
        assert js.fit(X, split, weights=W, lam=99.0, loss=BISQUARE).status == js.Status.BREAKDOWN
