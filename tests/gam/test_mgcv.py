"""Eleven fits by mgcv."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspline as js
from jaxspline.gam import Categorical, Linear, NegativeBinomial, Smooth, Step
from tests.support import error, golden

CASES = golden("mgcv", slow=lambda case: case["id"] != "poisson-additive")
TYPES = pytest.mark.parametrize("dtype", ["f8", pytest.param("f4", marks=pytest.mark.slow)])


def terms_of(case, lams):
    lams = iter(lams)
    for term in case["terms"]:
        variable, name = term["variable"], term["name"]
        if term["kind"] == "smooth":
            yield Smooth(
                variable, name=name, cycle=term["cycle"], knots=term["knots"], lam=next(lams)
            )
        elif term["kind"] == "step":
            yield Step(variable, term["at"], name=name)
        else:
            yield {"linear": Linear, "factor": Categorical}[term["kind"]](variable, name=name)


def fitted(case, lams):
    y, weights, offset = (np.array(case[key], float) for key in ("y", "weights", "offset"))
    family = NegativeBinomial(case["theta"]) if "theta" in case else case["family"]
    terms = list(terms_of(case, lams))
    return js.gam.fit(case["data"], y, terms, family=family, weights=weights, offset=offset)


def joined(by_name):
    return np.concatenate([[], *map(np.ravel, by_name.values())])


@CASES
@TYPES
def test_at_stated_lams_everything_equals_mgcv(case, dtype):
    with jax.enable_x64(dtype == "f8"):
        model = fitted(case, case["lam"])
        found = {
            "link": model.linear_predictor,
            "std": model.std(case["data"], link=True, offset=0),
            "new_link": model.predict(case["new"], link=True, offset=0),
            "new_std": model.std(case["new"], link=True, offset=0),
            "df": model.df,
            "scale": model.dispersion,
            "deviance": model.deviance,
            "coefficients": joined(model.coefficients),
            "coefficient_std": joined(model.coefficient_std),
            "lam": joined(model.lam),
        }
    tolerance = 1e-8 if dtype == "f8" else 1e-4
    assert model.df.dtype == dtype and int(model.status) == js.Status.OK
    for key, expected in case["stated"].items():
        floor = tolerance if "link" in key else 0
        assert_allclose(np.asarray(found[key]), expected, rtol=tolerance, atol=floor, err_msg=key)
    assert error(1 + joined(model.term_df).sum(), model.df) < tolerance


@CASES
@TYPES
def test_by_reml_the_fit_is_within_a_fraction_of_an_error_of_mgcv(case, dtype):
    with jax.enable_x64(dtype == "f8"):
        model = fitted(case, [None] * len(case["lam"]))
    expected = {key: np.array(value) for key, value in case["reml"].items()}
    allowed = 0.001 if case["family"] == "gaussian" else 0.8 if case["id"] == "binary" else 0.25
    assert int(model.status) == js.Status.OK
    assert np.all(
        abs(np.asarray(model.linear_predictor) - expected["link"]) < allowed * expected["std"]
    )
    distances = abs(joined(model.coefficients) - expected["coefficients"])
    assert np.all(distances < allowed * expected["coefficient_std"])
