"""A layer owns its options, and comes back whole from every way of storing it."""

import copy
import datetime
import io
import pickle
import warnings

import astropy.units as u
import cftime
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from flax import nnx

import jaxspline as js
from jaxspline.nn import NNXSplineSmoother, SplineSmoother
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("without_x64")
both_kinds = pytest.mark.parametrize("make", [SplineSmoother, NNXSplineSmoother])

X = np.arange(30.0)
Y = np.float32([np.sin(X / 5), np.cos(X / 5)])
Y[:, 10:13] = np.nan
AT = np.array([2.5, 11.0, 20.5])
ZONED = pd.date_range("2024-03-30", periods=30, freq="h", tz="Europe/Paris")
NAIVE = ZONED.tz_localize(None)
NO_LEAP = np.array([cftime.DatetimeNoLeap(2000, 3, day + 1) for day in range(30)])
REGISTRY = pint.UnitRegistry()
REGISTRY.define("frame = 5 ms")
GAPS = [2.0, 9.0]  # the first series leaves its gap empty, and the second fills it
MONTHS = pd.period_range("2024-01", periods=2, freq="M")
PAIRS = pd.MultiIndex.from_tuples([("knee", 1), ("knee", 2)])
STACKED = xr.DataArray(Y[None], {"row": [0], "column": [1, 2]}, ("row", "column", "time"))
STACKED = STACKED.stack(site=["row", "column"]).T


def by_label(labels):
    """Options for labelled series, in the opposite order to theirs."""
    y = pd.DataFrame(Y, index=labels)
    return {"y": y, "x": X, "at": AT, "max_gap": pd.Series(GAPS, labels).iloc[::-1]}


# Each has `at` and `max_gap`, so that they share a program.
CASES = {
    "tuples": {"x": tuple(X), "at": tuple(AT), "max_gap": tuple(GAPS)},
    "numpy scalars": {"x": X, "at": AT, "max_gap": np.float32(GAPS), "nu": np.int64(0)}
    | {"degree": np.int32(1), "axis": np.int64(-1), "extrapolate": np.str_("natural")},
    "jax": {"x": X, "at": jnp.asarray(AT, jnp.bfloat16), "max_gap": jnp.asarray(GAPS, "f4")},
    "masked": {"x": X, "at": np.ma.array(AT, mask=[1, 0, 0]), "max_gap": np.int8(2)},
    "masked stamps": {"x": 2**60 + np.arange(30), "max_gap": 2}
    | {"at": np.ma.array(2**60 + np.array([3, 5, 21]), mask=[0, 1, 0])},
    "zoned": {"x": ZONED, "at": ZONED[[2, 11, 20]], "max_gap": pd.Timedelta("2h")},
    "zoned at": {"x": NAIVE, "at": list(ZONED[[2, 11, 20]]), "max_gap": pd.offsets.Hour(2)},
    "zoned x": {"x": pd.Series(ZONED), "at": NAIVE[[2, 11, 20]], "max_gap": 7200},
    "datetimes": {"x": NAIVE, "at": NAIVE.to_pydatetime()[[2, 11, 20]]}
    | {"max_gap": datetime.timedelta(hours=2)},
    "calendar": {"x": NO_LEAP, "at": NO_LEAP[[2, 11, 20]], "max_gap": np.timedelta64(2, "D")},
    "astropy": {"x": X * u.km, "at": 1000 * AT * u.m, "max_gap": 2000 * u.m},
    "pint": {"x": X * REGISTRY.km, "at": 1000 * AT * REGISTRY.m, "max_gap": 2000 * REGISTRY.m},
    "custom unit": {"x": X * REGISTRY.frame, "at": 5 * AT * REGISTRY.ms, "max_gap": "10ms"},
    "strings as labels": by_label(["a", "b"]),
    "times as labels": by_label(ZONED[:2]),
    "periods as labels": by_label(MONTHS),
    "pairs as labels": by_label(PAIRS),
    "xarray": {"y": xr.DataArray(Y, {"site": ["a", "b"]}, ("site", "time")), "x": X, "at": AT}
    | {"max_gap": xr.DataArray(GAPS[::-1], {"site": ["b", "a"]}, "site")},
    "stacked": {"y": STACKED, "x": X, "at": AT} | {"max_gap": STACKED.isel(time=0).copy(data=GAPS)},
}


def outcome(function, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return np.asarray(function(*args, **kwargs)), [str(w.message) for w in caught]


def pickled(layer):
    """The layer, through a pickle that may name only NumPy and the public classes."""

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or (module, name[0] == "_") == ("jaxspline.nn", False)
            return super().find_class(module, name)

    return Reader(io.BytesIO(pickle.dumps(layer))).load()


def exported(layer):
    program = jax.export.export(jax.jit(lambda layer: layer))(layer)
    stored = jax.export.deserialize(program.serialize())
    return stored.out_tree.unflatten(jax.tree.leaves(layer))


def copies(layer):
    if isinstance(layer, SplineSmoother):
        return pickled(layer), copy.deepcopy(layer), exported(layer)
    return pickled(layer), copy.deepcopy(layer), nnx.clone(layer), nnx.merge(*nnx.split(layer))


@both_kinds
@pytest.mark.parametrize("case", CASES)
def test_a_stored_layer_gives_the_values_and_warnings_of_smooth(make, case):
    options = {"lam": 0.5, "degree": 1} | CASES[case]
    y = options.pop("y", Y)
    expected, expected_warnings = outcome(js.smooth, y=y, **options)
    assert np.isnan(expected).any() and np.isfinite(expected).any()
    layer = make(**options)
    for version in (layer, *copies(layer)):
        assert jax.tree.structure(version) == jax.tree.structure(layer)
        values, given_warnings = outcome(version, y)
        np.testing.assert_allclose(values, expected, atol=1e-6)
        assert given_warnings == expected_warnings


@both_kinds
def test_nested_options_keep_their_structure_and_tell_layers_apart(make):
    def build(value):
        pins = [js.Pin(ZONED[0], jnp.array([value, 2.0]), np.int64(1))]
        loss = js.Huber(np.float32(2), scale=[1.0, 2.0])
        return make(pins=pins, loss=loss, bounds=(None, np.int8(3)), shape={"convex", "increasing"})

    structure = jax.tree.structure(build(1.0))
    for twin in copies(build(1.0)):
        assert jax.tree.structure(twin) == structure
    assert jax.tree.structure(build(1.5)) != structure
    assert jax.tree.structure(make(x=ZONED)) != jax.tree.structure(make(x=ZONED.tz_convert("UTC")))


def test_an_export_takes_a_pin_whose_nu_is_a_numpy_integer():
    assert exported(js.Pin(0.0, 1.0, np.int64(1))).nu == 1


@both_kinds
def test_a_layer_owns_what_it_was_given(make):
    def arguments():
        return {
            "lam": np.float32([0.5, 2.0]),
            "roughness": np.ones(29, "f4"),
            "x": X * u.s,
            "at": pd.Series(AT.copy()),
            "max_gap": list(GAPS),
            "fill_value": jnp.array([7.0, 8.0]),
            "pins": [js.Pin(np.zeros(2), np.ones(2))],
            "bounds": [np.zeros(2), None],
            "loss": js.Huber(np.ones(2)),
        }

    given = arguments()
    layer = make(degree=1, **given)
    pin = given["pins"].pop()
    for array in (pin.x, pin.value, given["bounds"][0], given["loss"].k, given["x"].value):
        array += 1
    for name in ("lam", "roughness", "at", "max_gap"):
        given[name][1] = 3
    given["fill_value"].delete()

    untouched = make(degree=1, **arguments())
    assert jax.tree.structure(layer) == jax.tree.structure(untouched)
    np.testing.assert_equal(
        *(list(map(np.asarray, jax.tree.leaves(a))) for a in (layer, untouched))
    )


def test_a_changed_array_does_not_change_the_result():
    at = AT.copy()
    layer = SplineSmoother(0.5, 1, at=at, max_gap=2.0)
    before = layer(Y)
    at += 1
    np.testing.assert_array_equal(layer(Y), before)


@pytest.mark.parametrize("abstractly", [jax.eval_shape, eqx.filter_eval_shape, nnx.eval_shape])
def test_a_layer_built_abstractly_works_or_says_to_pass_numpy(abstractly):
    make = NNXSplineSmoother if abstractly is nnx.eval_shape else SplineSmoother
    real = make(0.5, 1, at=AT, max_gap=2.0)

    def restored(at):
        blank = abstractly(lambda: make(1.0, 1, at=at(), max_gap=2.0))
        return jax.tree.unflatten(jax.tree.structure(blank), jax.tree.leaves(real))

    np.testing.assert_array_equal(restored(lambda: AT)(Y), real(Y))
    for use in (lambda layer: layer(Y), lambda layer: jax.jit(layer.__call__)(Y), pickle.dumps):
        with pytest.raises(TypeError, match="pass NumPy arrays for at"):
            use(restored(lambda: jnp.linspace(0, 1, 3)))


def test_a_traced_option_serves_inside_its_transformation():
    def total(at):
        layer = copy.deepcopy(SplineSmoother(0.5, 1, at=[at, 20.5]))
        return jax.value_and_grad(lambda layer: layer(Y[0]).sum())(layer)[0]

    slope = js.smooth(X, Y, lam=0.5, degree=1, at=[2, 3, 4], max_gap=9)[0]
    assert jax.jit(jax.grad(total))(2.5) == pytest.approx(float(slope[1] - slope[0]), rel=1e-4)


def test_a_layer_that_leaves_its_transformation_keeps_its_lam_and_no_tracer():
    layer, twin = jax.jit(lambda at: 2 * [SplineSmoother(0.5, 1, at=at, max_gap=2.0)])(AT)
    assert jax.tree.map(jnp.maximum, layer, twin).lam == pytest.approx(0.5)
    assert not js._inputs.arrays.is_traced(layer._options.values)
    expected = js.smooth(X, Y, lam=0.5, degree=1, at=AT, max_gap=2.0)
    np.testing.assert_allclose(layer(Y, at=AT), expected, atol=1e-6)


def test_a_trained_module_is_pickled_plainly_and_trains_on():
    @nnx.jit
    def step(layer):
        layer.log_lam[...] += 1
        layer.log_roughness[...] += 2

    layer = NNXSplineSmoother(roughness=np.ones(3), at=AT)
    step(layer)
    opened = pickled(layer)
    assert nnx.graphdef(opened) == nnx.graphdef(layer)
    step(opened)
    assert (opened.log_lam[...], *opened.log_roughness[...]) == (2, 4, 4, 4)
    assert copy.copy(layer).log_lam is layer.log_lam


def test_modules_that_share_a_parameter_still_share_it_after_a_pickle():
    first, second, other = (NNXSplineSmoother(2.0) for _ in range(3))
    second.log_lam = first.log_lam
    stored = pickle.dumps([first, second, other])
    opened, again = pickle.loads(stored), pickle.loads(stored)
    opened[0].log_lam[...] += 1
    lams = [layer.lam for layer in (*opened, again[0])]
    np.testing.assert_allclose(lams, [2 * np.e, 2 * np.e, 2, 2], rtol=1e-6)


def test_an_option_on_a_stacked_dimension_is_matched_by_label():
    gaps = STACKED.isel(time=0).copy(data=GAPS)[::-1]
    found = js.smooth(X, STACKED, lam=1.0, degree=1, at=AT, max_gap=gaps)
    np.testing.assert_array_equal(np.isnan(found[:, 1]), [True, False])


def test_a_customised_module_loses_nothing_in_a_pickle():
    tagged, frozen, extended = (NNXSplineSmoother() for _ in range(3))
    tagged.log_lam.set_metadata(group="slow")
    frozen.log_lam = nnx.BatchStat(frozen.log_lam[...])
    extended.note = "knee"
    for layer in (tagged, frozen, extended):
        assert nnx.graphdef(pickle.loads(pickle.dumps(layer))) == nnx.graphdef(layer)


def test_the_layers_of_format_4_open_whole():
    stored = pickle.loads((ROOT / "tests/stored/format4/layers.pickle").read_bytes())
    assert len(stored) == 10
    for (kind, case), layer in stored.items():
        options = {"lam": 0.5, "degree": 1} | CASES[case]
        y = options.pop("y", Y)
        new = getattr(js.nn, kind)(**options)
        assert jax.tree.structure(layer) == jax.tree.structure(new)
        np.testing.assert_array_equal(layer(y), new(y))
