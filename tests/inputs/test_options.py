"""The table of options is complete, and all that takes options follows it."""

import copy
import inspect

import numpy as np
import pandas as pd
import pytest

import jaxspline as js
from jaxspline import _fit
from jaxspline._inputs import options
from jaxspline._inputs.option import Option, Varies
from jaxspline._inputs.options import BY_KEYWORD, DATA_PADDING, TABLE


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def test_the_table_lists_every_option_that_is_defined():
    defined = [v for k, v in vars(options).items() if isinstance(v, Option) and k[0] != "_"]
    assert sorted(option.name for option in defined) == sorted(option.name for option in TABLE)


def test_the_signatures_have_the_options_and_the_defaults_of_the_table():
    defaults = {option.name: option.default for option in TABLE}
    assert keywords(js.smooth) == defaults
    assert keywords(js.fit) == {k: v for k, v in defaults.items() if not BY_KEYWORD[k].is_output}
    assert keywords(js.gcv).items() <= defaults.items()


@pytest.mark.parametrize("function", [js.fit, js.smooth, js.gcv])
def test_each_keyword_is_passed_on_as_its_own_option(function, monkeypatch):
    def stop(arguments):
        raise StopIteration(arguments)

    monkeypatch.setattr(_fit, "read_problem", stop)
    given = {name: object() for name in keywords(function)}
    with pytest.raises(StopIteration) as stopped:
        function("x", "y", **given)
    assert {option.name: value for option, value in stopped.value.value.options.items()} == given


def test_a_static_default_is_in_the_form_that_its_reader_gives():
    for option in TABLE:
        if option.varies is Varies.NEVER and option.default is not None:
            assert option.reader(option.default, option.name) == option.default


def test_every_option_with_an_axis_of_its_own_is_padded():
    fills = [*DATA_PADDING, *DATA_PADDING.design]
    for option in TABLE:
        assert (option.padding is not None and option.padding in fills) == option.has_own_axis


def test_a_copy_of_an_option_is_the_same_key():
    assert copy.deepcopy({options.LAM: 1.0})[options.LAM] == 1.0


@pytest.mark.parametrize("option", TABLE, ids=lambda option: option.name)
def test_a_layer_takes_just_the_options_that_the_table_gives_it(option):
    layer = js.nn.SplineSmoother()
    if option.in_layer or option is options.WEIGHTS:
        with pytest.raises(ValueError, match="y is a scalar"):
            layer([1.0], 1.0, **{option.name: option.default})
    else:
        with pytest.raises(TypeError, match=f"a layer has no option '{option.name}'"):
            layer([1.0], 1.0, **{option.name: option.default})


def test_an_adapter_takes_every_option_at_its_default_and_no_other():
    series = pd.Series(np.sin(np.arange(30.0)))
    defaults = {option.name: option.default for option in TABLE if option is not options.AXIS}
    linear = {"lam": 1.0, "degree": 1}
    found = js.pandas.smooth(series, **defaults | linear)
    pd.testing.assert_series_equal(found, js.pandas.smooth(series, **linear))
    with pytest.raises(TypeError, match="there is no option named 'lamda'"):
        js.pandas.smooth(series, lamda=1.0)
