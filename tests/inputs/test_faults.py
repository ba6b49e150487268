"""Bad input gets an error that names its cause, or a status if it is traced."""

import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline._host.reports import report
from jaxspline._inputs import options
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.problem import read_problem
from jaxspline._model import Settled
from jaxspline._status import Fault
from tests.support import wiggle

X, Y = wiggle()


def spoiled(array, value):
    return np.where(np.arange(len(array)) == 7, value, array)


WRONG_IN_FORM = [
    ({"x": np.arange(151), "y": np.ones(150)}, r"\(151,\).*\(150,\)"),
    ({"y": np.ones((100, 1))}, r"\(100,\).*\(100, 1\).*axis=0"),
    ({"y": np.ones((100, 3))}, r"\(100,\).*\(100, 3\).*axis=0"),
    ({"weights": np.ones(99)}, r"weights has shape \(99,\)"),
    ({"roughness": np.ones(100)}, r"\(99,\), one value for each interval"),
    ({"lam": np.ones(3)}, "does not broadcast to the batch"),
    ({"y": Y + 1j}, "complex"),
    ({"y": ["1.0"] * 100}, "strings"),
    ({"y": np.array(["a"] * 100, object)}, "strings"),
    ({"y": [[1.0, 2.0], [3.0]]}, "rectangular"),
    ({"x": [], "y": []}, "empty"),
    ({"y": 1.0}, "scalar"),
    ({"axis": 1}, "axis=1 is out of range"),
    ({"degree": 2}, "odd"),
    ({"degree": 3.0}, "integer"),
    ({"degree": 101}, "highest supported is 15"),
    ({"lam": 1.0, "p": 0.5}, "both lam and p"),
    ({"lam": 1.0, "response": 7}, "response must lie in"),
    ({"lam": 1.0, "init": -3}, "init must be 0 or more"),
    ({"criterion": "aic"}, "criterion must be one of"),
    ({"criterion": "mse"}, "needs noise_variance"),
    ({"search": "newton"}, "optax"),
    ({"method": "fast"}, "method must be one of"),
    ({"period": np.timedelta64(3, "D")}, "plain numbers"),
]
WRONG_IN_VALUE = [
    ({"x": spoiled(X, np.inf), "lam": 1.0}, "x must not be infinite.*index 7"),
    ({"y": spoiled(Y, -np.inf), "lam": 1.0}, "y must not be infinite"),
    ({"weights": spoiled(1 + X, -1), "lam": 1.0}, "not negative"),
    ({"weights": spoiled(1 + X, np.nan), "lam": 1.0}, "NaN at an observed point"),
    ({"roughness": spoiled(X[1:], 0), "lam": 1.0}, "roughness must be positive"),
    ({"lam": -1.0}, "lam must be 0 or more"),
    ({"lam": np.nan}, "lam must be 0 or more"),
    ({"p": 1.5}, r"\[0, 1\]"),
    ({"p": -0.5}, r"\[0, 1\]"),
    ({"period": -1.0}, "positive"),
    ({"period": 0.01}, "twice the mean spacing"),
    ({"period": 0.3, "response": 2.0}, r"\[0, 1\]"),
    ({"df": 0.5}, "between 1 and .*100"),
    ({"df": 101.0}, "between 1 and .*100"),
    ({"x": np.round(X, 1), "df": 12.0}, "between 1 and 11"),
    ({"init": -1.0}, "init must be 0 or more"),
]


@pytest.mark.parametrize(("given", "message"), WRONG_IN_FORM)
@pytest.mark.parametrize("function", [js.fit, js.smooth])
def test_a_wrong_shape_type_or_option_raises_under_jit_too(function, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(**{"x": X, "y": Y} | given)
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jit(lambda x: function(**{"x": x, "y": Y} | given))(X)


@jax.jit
def traced_fit(given):
    return js.fit(**given, degree=1)


@pytest.mark.slow
@pytest.mark.parametrize(("given", "message"), WRONG_IN_VALUE)
def test_a_bad_value_raises_or_gives_a_status(given, message):
    given = {"x": X, "y": Y} | given
    with pytest.raises(ValueError, match=message):
        js.fit(**given, degree=1)
    spline = traced_fit(given)
    assert spline.status == js.Status.INVALID_INPUT
    assert np.isnan([*spline.fitted, spline.df, spline.lam, spline(0.5)]).all()


@pytest.mark.slow
def test_too_few_points_raises_for_a_lone_series():
    for x, y in ((X, spoiled(np.nan * Y, 1)), (0 * X, Y)):
        with pytest.raises(ValueError, match="needs at least 2 distinct"):
            js.smooth(x, y, lam=1.0)
    with pytest.raises(ValueError, match="needs at least 3 distinct"):
        js.fit(np.arange(30) % 2, Y[:30], weights=np.ones(30), degree=5, lam=1.0)


@pytest.mark.slow
def test_a_df_that_one_series_cannot_reach_spoils_only_that_series():
    rows = np.stack([Y, np.where(np.arange(100) < 4, Y, np.nan)])
    with pytest.warns(RuntimeWarning, match="1 of 2 series.*between 1 and 4"):
        spline = js.fit(X, rows, df=6, degree=1)
    assert spline.status.tolist() == [js.Status.OK, js.Status.INVALID_INPUT]


@pytest.mark.parametrize("size", [1e60, 1e-60])
def test_data_outside_float32_are_refused_not_rounded(size):
    with jax.enable_x64(False), pytest.raises(ValueError, match="outside the range of float32"):
        js.smooth(X, size * Y)


@pytest.mark.slow
def test_a_bad_value_in_a_large_batch_raises_too():
    y = np.ones((14_000, 40))
    y[9, 7] = np.inf
    with pytest.raises(ValueError, match=r"y must not be infinite.*\(9, 7\)"):
        js.smooth(np.arange(40.0), y, lam=9.0, degree=1)


@pytest.mark.parametrize("fault", Fault, ids=lambda fault: fault.name)
def test_each_fault_that_a_kernel_can_return_is_put_into_its_own_words(fault):
    way = {Fault.PERIOD: options.PERIOD, Fault.DF: options.DF}.get(fault, options.LAM)
    problem = read_problem(Arguments(X, Y, {way: 5.0}))
    settled = Settled(np.nan, fault, 0, most_df=np.asarray(100))
    with pytest.raises(ValueError, match=f"(?i)\\b{fault.name}\\b"):
        report(np.asarray(fault.value), problem, settled, returned=True)


def test_a_search_that_fails_for_no_known_cause_does_not_blame_x():
    problem = read_problem(Arguments(X, Y, {}))
    with pytest.raises(ValueError, match="no lam was found, for a cause that is not known"):
        report(np.asarray(Fault.LAM.value), problem, None, returned=True)
