"""`jit`, `vmap` and `grad`; and the threads and the kept programs of a plain call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspline as js
from jaxspline.gam import Categorical, Linear, NegativeBinomial, Smooth, Step
from tests.support import COUNTING, check_gradient, run_python, slope_along

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(2)
T = RNG.permutation(np.arange(60) + RNG.random(60))
Z = RNG.normal(size=60)
WEIGHTS = RNG.uniform(0.5, 2, 60)
LINK = 2 + np.sin(T / 7) + 0.6 * np.sin(T * np.pi / 6) + 0.3 * Z
COUNTS = 1 + RNG.poisson(RNG.gamma(8, np.exp(LINK) / 8))
GAPS = np.where(np.arange(60) % 17 == 3, np.nan, 0)


def test_the_gradient_passes_through_the_chosen_lams_and_theta():
    terms = [Smooth("t"), Smooth("t", name="season", cycle=12, knots=5), Linear("z")]

    def summary(t, z, y, weights, offset):
        options = {"family": NegativeBinomial(), "weights": weights, "offset": offset}
        model = js.gam.fit({"t": t, "z": z}, y + GAPS, terms, **options)
        tuning = model.log_lam["t"] + model.log_lam["season"] + jnp.log(model.theta)
        slope = model.coefficients["z"] + model.coefficient_std["z"]
        new = model.predict({"t": 7.0, "z": 1.0}, offset=0)
        return tuning + slope + new + model.fitted[3] + model.df + model.deviance

    check_gradient(summary, T, Z, COUNTS, WEIGHTS, Z**2 / 9, step=1e-4)


def test_the_gradient_of_errors_in_stated_lams_and_in_a_smooths_variable():
    def width(log_lams, z, y):
        lams = jnp.exp(log_lams)
        terms = [Smooth("t", lam=lams[0]), Smooth("z", knots=4, lam=lams[1])]
        model = js.gam.fit({"t": T, "z": z}, y + GAPS, terms)
        return model.band({"t": T[:4] + 0.3, "z": 0.5})[1].sum()

    check_gradient(width, [4.0, 0.0], Z, LINK)


def test_a_second_derivative_through_reml():
    def log_lam(shift):
        y = COUNTS * jnp.exp(shift * Z)
        return js.gam.fit({"t": T}, y, [Smooth("t")], family="quasipoisson").log_lam["t"]

    both = jax.jit(lambda shift: jax.jvp(jax.grad(log_lam), (shift,), (1.0,)))
    expected = slope_along(lambda shift: both(float(shift))[0], [0.1], [1.0], step=1e-4)
    assert both(0.1)[1] == pytest.approx(expected, rel=1e-4)


def test_under_vmap_traced_terms_and_bad_series_leave_the_others_their_gradients():
    group = np.arange(60) % 3
    terms = [Smooth("t"), Step("t", 30.0, name="break"), Categorical("g", [0, 1, 2])]
    y = np.stack([LINK + GAPS, LINK, np.full(60, np.nan), LINK])
    groups = np.stack([group, group % 2, group, group + 1])

    @jax.jit
    @lambda function: jax.grad(function, has_aux=True)
    def gradient(weights, y, terms):
        def one(y, group):
            return js.gam.fit({"t": T, "g": group}, y, terms, weights=weights)

        models = jax.vmap(one)(y, groups)
        return jnp.nansum(models.fitted[:, ::2]), models

    def plain(weights):
        return js.gam.fit({"t": T, "g": group}, y[0], terms, weights=weights)

    with jax.numpy_dtype_promotion("strict"):
        found, models = gradient(WEIGHTS, y, terms)
    names = [js.Status(int(code)).name for code in models.status]
    assert names == ["OK", "INVALID_INPUT", "TOO_FEW_POINTS", "INVALID_INPUT"]
    assert_allclose(models[0].predict({"t": T, "g": group}), plain(WEIGHTS).fitted, rtol=1e-6)
    expected = slope_along(lambda w: plain(w).fitted[::2].sum(), [WEIGHTS], [Z], step=1e-4)
    assert found @ Z == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ValueError, match=r"term 'g'.*give them as levels="):
        gradient(WEIGHTS, y, [Smooth("t"), Categorical("g")])


def test_threads_change_no_bit_and_each_series_is_fitted_as_if_alone():
    own = {"t": T + RNG.random((700, 60)), "z": Z}
    y = RNG.normal(LINK, 0.3, (700, 60))
    terms = [Smooth("t"), Linear("z")]
    one, two = (js.gam.fit(own, y, terms, workers=workers) for workers in (1, 2))
    assert_array_equal(one.fitted, two.fitted)
    last = js.gam.fit({"t": own["t"][-1], "z": Z}, y[-1], terms)
    assert_allclose(one.fitted[-1], last.fitted, rtol=1e-6)


def test_a_second_process_compiles_nothing_for_another_length(tmp_path):
    def run(*lengths):
        script = f"""{COUNTING}
from jaxspline.gam import Linear, Smooth
for n in {lengths}:
    data = dict(t=np.arange(n), z=np.cos(np.arange(n) ** 2))
    y = np.random.default_rng(0).poisson(np.exp(2 + np.sin(data["t"] / 9)))
    terms = [Smooth("t"), Smooth("t", name="week", cycle=7, knots=4), Linear("z")]
    model = js.gam.fit(data, y, terms, family="quasipoisson")
    results = model.fitted, model.intercept, model.coefficients["z"], *model.band(data)
    str(model)
print(compilations(), b"".join(np.asarray(result).tobytes() for result in results).hex())
"""
        return run_python("-c", script, env={"JAXSPLINE_CACHE": str(tmp_path)}).split()

    count, bits = run(60)
    assert int(count) > 0
    assert run(75, 60) == ["0", bits]
