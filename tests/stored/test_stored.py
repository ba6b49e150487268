"""Stored data keeps opening. Each folder was written in float32, by the release of that format."""

import pickle
import pickletools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline.compat import csaps, gcvspl, pspline
from tests.support import ROOT, error, wiggle

FORMAT_1 = ROOT / "tests/stored/format1"
STATISTICS = (
    "lam",
    "log_lam",
    "df",
    "gcv",
    "cv",
    "reml",
    "noise_variance",
    "status",
    "evaluations",
)


def results(objects, given):
    x, y, t, dates = (given[name] for name in ("x", "y", "t", "td"))
    batch, dated = objects["batch"], objects["dated"]
    columns = np.stack([np.where(np.arange(12) == 4, np.nan, y), y], axis=1)
    return {
        **{
            f"batch_{k}": getattr(batch, k)
            for k in ("fitted", "residuals", "leverage", *STATISTICS)
        },
        "batch": batch(t),
        "batch_std": batch.std(t),
        "dated": dated(dates, 1),
        "dated_std": dated.std(dates),
        "slope": objects["slope"](t),
        "layer": objects["layer"](x, columns),
        "nnx": objects["nnx"](x, y),
        "csaps": objects["csaps"](t),
        "grid": objects["grid"]([t, t[:2]]),
        "auto": objects["auto"].values,
        "pspline": pspline.predict_pspline(objects["pspline"], 1.7e9 + t),
        "gcvspl": objects["gcvspl"][0],
        "detrended": objects["detrended"].rwi,
    }


def test_format_1_opens_whole_and_is_stored_again_without_private_names():
    expected = np.load(FORMAT_1 / "expected.npz")
    with jax.enable_x64(False):
        objects = pickle.loads((FORMAT_1 / "objects.pickle").read_bytes())
        stored = pickle.dumps(objects)
        for version in (objects, pickle.loads(stored)):
            for name, value in results(version, expected).items():
                rtol = 1e-9 if name == "pspline" else 2e-5
                np.testing.assert_allclose(value, expected[name], rtol, err_msg=name)
        assert objects["status"] is js.Status.AT_BOUND
        in_gap = objects["batch"][0]([7.0, 2.5], max_gap=1.5)  # x is reversed, so 7 is missing
        assert np.isnan(in_gap).tolist() == [True, False]
        assert objects["csaps"].spline.derivative().order == 3
    stored = pickle.dumps(objects | {"nnx": None})  # Flax stores its parameters in its own way
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert not [word for word in words if word.startswith(("jaxspline", "jax.")) and "._" in word]


def test_format_2_opens_whole():
    folder = ROOT / "tests/stored/format2"
    expected = np.load(folder / "expected.npz")
    x, y, t, rows = (expected[name] for name in ("x", "y", "t", "rows"))
    with jax.enable_x64(False):
        objects = pickle.loads((folder / "objects.pickle").read_bytes())
        for opened in (objects, pickle.loads(pickle.dumps(objects))):
            robust = opened["robust"]
            found = {name: opened[name](t) for name in ("robust", "cyclic", "area", "csaps")}
            found |= {f"{name}_std": opened[name].std(t) for name in ("robust", "cyclic")}
            found |= {"robust_weights": robust.weights, "robust_noise": robust.noise_variance}
            found |= {"layer": opened["layer"](x, rows), "nnx": opened["nnx"](x, y)}
            found["dated"] = opened["dated"](expected["td"], 1)
            found["pspline"] = pspline.predict_pspline(opened["pspline"], t)
            for name, value in found.items():
                np.testing.assert_allclose(value, expected[name], 2e-5, err_msg=name)
        layer = eqx.tree_deserialise_leaves(folder / "layer.eqx", js.nn.SplineSmoother([5.0, 5.0]))
    np.testing.assert_allclose(layer.lam, [1, 9], rtol=1e-6)


@pytest.mark.slow
def test_format_3_opens_whole():
    folder = ROOT / "tests/stored/format3"
    expected = np.load(folder / "expected.npz")
    with jax.enable_x64(False):
        spline, layer = pickle.loads((folder / "objects.pickle").read_bytes()).values()
        found = {"spline": spline(expected["t"]), "std": spline.std(expected["t"])}
        for name, value in (found | {"gcv": spline.gcv, "layer": layer(expected["y"])}).items():
            np.testing.assert_allclose(value, expected[name], 2e-5, 1e-6, err_msg=name)


@pytest.mark.slow
def test_format_4_opens_with_its_bounds():
    folder = ROOT / "tests/stored/format4"
    expected = np.load(folder / "expected.npz")
    with jax.enable_x64(False):
        spline = pickle.loads((folder / "objects.pickle").read_bytes())["spline"]
        values, band = spline(expected["t"]), np.array(spline.band(expected["t"]))
    np.testing.assert_allclose(values, expected["spline"], 2e-5, 1e-6)
    np.testing.assert_allclose(band, expected["band"], 2e-5, 1e-6)
    assert (band.min(), band.max()) == (0, 1)


def test_the_saved_leaves_of_a_layer_still_fit():
    with jax.enable_x64(False):
        blank = js.nn.SplineSmoother([5.0, 5.0], axis=0, roughness=np.ones(11), loss="huber")
        layer = eqx.tree_deserialise_leaves(FORMAT_1 / "layer.eqx", blank)
    np.testing.assert_allclose(layer.lam, [1, 9], rtol=1e-6)
    np.testing.assert_allclose(np.exp(layer.log_roughness), 1 + np.arange(1, 12) / 5, rtol=1e-6)


def test_float64_results_keep_their_digits_where_x64_is_off():
    x, y = 1.7e9 + np.arange(30.0), wiggle(30)[1]
    # pspline always passes weights, and only the same program is bound to round the same way.
    spline, fit = js.fit(x, y, weights=np.ones(30), lam=9.0), pspline.smooth_pspline(x, y, spar=9.0)
    others = csaps.csaps(x, y, smooth=0.1), gcvspl.gcvspl(x, y, md=1, val=9.0)
    expected = np.asarray(spline(x + 0.5))
    with jax.enable_x64(False):
        spline, fit, (cubic, (c, *_)) = pickle.loads(pickle.dumps((spline, fit, others)))
        found = spline(x + 0.5), pspline.predict_pspline(fit, x + 0.5)
    for values in found:
        np.testing.assert_array_equal(values, expected)
    assert error(cubic(x[:-1] + 0.5), expected[:-1]) < 1e-12
    assert error(gcvspl.splder(0, 2, x + 0.5, x, c), expected) < 1e-12


def test_a_later_format_is_refused_by_name():
    spline = js.fit(*wiggle(), lam=1.0)
    with pytest.raises(ValueError, match="format 99"):
        object.__new__(js.Spline).__setstate__(spline.__getstate__() | {"format": 99})


def test_an_export_that_takes_a_layer_and_returns_a_spline_can_be_serialised():
    (x, y), layer = wiggle(30), js.nn.SplineSmoother(1e-3, degree=1, pins=[js.Pin(0.0, 1.0)])

    def fit(layer, y):
        return js.fit(x, layer(x, y), lam=0, degree=1)

    exported = jax.export.deserialize(jax.export.export(jax.jit(fit))(layer, y).serialize())
    assert exported.call(layer, y)(0.0) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_serialised_export_of_each_format_returns_its_spline(version):
    folder = ROOT / f"tests/stored/format{version}"
    expected = np.load(folder / "export.npz")
    with jax.enable_x64(False):
        spline = jax.export.deserialize(bytearray((folder / "export.bin").read_bytes())).call()
        found = {"values": spline(expected["t"]), "std": spline.std(expected["t"])}
        found |= {"weights": spline.weights, "df": spline.df}
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], 2e-5, err_msg=name)


def test_a_new_pickle_has_the_keys_that_the_stored_one_has():
    class Unopened:
        def __setstate__(self, state):
            self.state = state

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            return Unopened if module == "jaxspline" else super().find_class(module, name)

    def keys_of(state):
        return {k: keys_of(v) for k, v in state.items()} if isinstance(state, dict) else None

    with (ROOT / "tests/stored/format4/objects.pickle").open("rb") as file:
        stored = Reader(file).load()["spline"].state
    assert keys_of(js.fit(*wiggle(), lam=1.0).__getstate__()) == keys_of(stored)
    limited = js.fit(*wiggle(), lam=1.0, workers=1)
    assert keys_of(limited.__getstate__()) == keys_of(stored | {"workers": 1})
