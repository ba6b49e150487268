"""Outside `jit`: few compilations, every core, and little waiting for a device."""

import gc
import pickle
import threading
import weakref

import jax
import numpy as np
import optax
import pytest
import xarray as xr

import jaxspline as js
from jaxspline import _pipeline
from jaxspline._backend.plan import cores
from jaxspline._host.padding import Padding
from jaxspline._host.run import Call
from jaxspline._inputs import arrays
from jaxspline._model import Data, Design, Model, Selection
from tests.support import COUNTING, error, run_python, slow, wiggle

X = np.arange(50.0)
CUBE = np.sin(X[:, None, None] / 5) + np.random.default_rng(0).normal(0, 0.3, (50, 120, 101))
CUBE[np.random.default_rng(1).random(CUBE.shape) < 0.1] = np.nan
NOT_KEPT = {"JAXSPLINE_CACHE": "off"}


@pytest.fixture
def threads(monkeypatch):
    """The threads that have run a compiled program."""
    seen = set()
    run = jax.stages.Compiled.__call__

    def recording(*arguments):
        seen.add(threading.current_thread())
        return run(*arguments)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", recording)
    return seen


@pytest.fixture
def started(monkeypatch):
    """The threads that have been started, for whatever purpose."""
    seen = []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: seen.append(self) or start(self))
    return seen


def test_any_number_of_workers_gives_the_same_bits(threads):
    lam, results = 1 + np.arange(101.0), []
    for workers in (1, 2, 3, None):
        threads.clear()
        results.append(js.smooth(X, CUBE, lam=lam, axis=0, degree=1, workers=workers))
        np.testing.assert_array_equal(results[-1], results[0])
        assert len(threads) <= (workers or cores()) and threading.current_thread() in threads
        assert (len(threads) == 1) == ((workers or cores()) == 1)
    for row, column in ((0, 0), (60, 50), (119, 100)):
        alone = js.smooth(X, CUBE[:, row, column], lam=lam[column], degree=1)
        assert error(results[0][:, row, column], alone) < 1e-13
    with pytest.raises(ValueError, match="workers must be at least 1"):
        js.smooth(X, CUBE, axis=0, workers=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y: js.smooth(x, y, lam=1.0, degree=1, workers=8),
        lambda x, y: js.fit(x, y, workers=8)(x),
        slow(lambda x, y: js.fit(x, y, df=6, workers=8).std(x)),
        slow(lambda x, y: js.smooth(x, y, lam=1.0, degree=1, loss=js.Expectile(0.7), workers=8)),
    ],
    ids=["stated", "searched", "df and errors", "reweighted"],
)
def test_a_small_call_starts_no_thread_even_to_compile(call, started):
    for stage in (_pipeline.jitted_settle(Model(2)), _pipeline.fit, _pipeline.smooth):
        stage._slot.cache_clear()  # so that the call has to load or compile its programs
    call(*wiggle())
    assert started == []


def test_a_large_call_starts_no_thread_under_dask_or_with_one_worker(started):
    cube = xr.DataArray(CUBE, dims=("time", "row", "column")).chunk()
    lam = xr.DataArray(1 + np.arange(101.0), dims="column")
    js.xarray.smooth(cube, "time", lam=lam, degree=1).compute(scheduler="synchronous")
    js.smooth(X, CUBE, lam=lam.values, axis=0, degree=1, workers=1)
    assert started == []
    js.smooth(X, CUBE, lam=lam.values, axis=0, degree=1, workers=2)
    assert len(started) == 1


@pytest.mark.slow
def test_the_errors_of_a_spline_obey_the_workers_of_its_fit(started):
    spline = js.fit(X, CUBE, lam=9.0, axis=0, degree=1, workers=1)
    for same in (spline, spline[:], pickle.loads(pickle.dumps(spline))):
        same.std(3.0)
    cube = xr.DataArray(CUBE, dims=("time", "row", "column"))
    js.xarray.reduce(cube, "time", lambda fit: fit.std(3.0), lam=9.0, degree=1, workers=1)
    assert started == []
    shared = js.fit(X, CUBE, lam=9.0, axis=0, degree=1, workers=2)
    shared.std(3.0)
    assert len(started) == 2
    assert jax.tree.structure(shared) == jax.tree.structure(spline)


@pytest.mark.slow
def test_a_whole_fit_in_parts_equals_one_under_jit():
    def fit(y):
        return js.fit(X, y, lam=9.0, axis=0, degree=1)

    for parts, whole in zip(*map(jax.tree.leaves, (fit(CUBE), jax.jit(fit)(CUBE))), strict=True):
        np.testing.assert_allclose(parts, whole, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize(
    ("calls", "most"),
    [
        ("js.smooth(x, y, lam=9.0, degree=1)", 2),
        pytest.param(
            "s = js.fit(x, y, lam=9.0, degree=1); s(x), s.std(x), s.integrate(0, x), js.gini(y)",
            12,  # six programs, at two lengths
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "csaps.csaps(x, y, x), dplr.caps(y), dplr.ads(y), dplr.detrend(y), dplr.gini_coef(y),"
            "gcvspl.gcvspl(x, y, md=1, val=9.0), pspline.smooth_pspline(x, y, spar=9.0)",
            20,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["smooth", "a spline", "compat"],
)
def test_many_lengths_need_few_compilations(calls, most):
    script = f"""{COUNTING}
for n in np.linspace(50, 1500, 200).astype(int):
    x = np.arange(float(n))
    y = 2 + np.sin(x)
    {calls}
print(compilations())
"""
    assert 1 <= int(run_python("-c", script, env=NOT_KEPT)) <= most


def test_the_persistent_cache_of_jax_spares_a_second_run_under_jit(tmp_path):
    script = f"""{COUNTING}
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda y: js.smooth(np.arange(50.0), y, lam=9.0, degree=1))(np.ones((20_000, 50)))
print(count("cache_hits"), count("cache_misses"))
"""
    assert [run_python("-c", script).split() for _ in range(2)] == [["0", "1"], ["1", "0"]]


def test_arrays_on_an_accelerator_stay_there(monkeypatch):
    x, y = jax.device_put(wiggle(30))
    weights = x + 1
    lam = jax.device_put(1e-3)
    expected = js.smooth(x, y, weights=weights, lam=lam, degree=1)
    monkeypatch.setattr(arrays, "is_host", lambda device: False)
    monkeypatch.delattr(Padding, "pad")  # which all data on the host go through
    assert error(js.smooth(x, y, weights=weights, lam=lam, degree=1), expected) < 1e-13
    with pytest.raises(ValueError, match="weights must be finite and not negative"):
        js.smooth(x, y, weights=-weights, lam=lam, degree=1)


@pytest.mark.parametrize("way", ["lam", slow("df")])
def test_a_call_on_devices_waits_only_for_the_status(way, monkeypatch):
    # NumPy reads an array on one CPU device in place, unseen. One that is on two must be fetched.
    mesh = jax.sharding.Mesh(jax.devices()[:2], "devices")
    on_both = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    x, y, smoothness = jax.device_put((*wiggle(30), np.float64(5)), on_both)
    fetched = []
    fetch = type(x)._value.fget
    monkeypatch.setattr(type(x), "_value", property(lambda a: fetched.append(a) or fetch(a)))

    js.smooth(x, y, weights=x + 1, degree=1, **{way: smoothness})
    assert [(array.shape, array.dtype) for array in fetched] == [((), np.int32)]
    np.isnan(y)
    assert fetched[-1] is y  # so the probe does see NumPy's own reads


@pytest.mark.slow
def test_batches_of_many_shapes_and_all_the_ways_to_choose_lam_share_programs(monkeypatch):
    programs = set()
    start = Call.start

    def recording(call):
        programs.add((call.function.__name__, str(jax.tree.map(np.shape, call.data)), call.static))
        return start(call)

    monkeypatch.setattr(Call, "start", recording)
    x, y = wiggle()
    for shape in ((5,), (2, 3), (3, 1, 2), (8,)):
        assert js.smooth(x, np.tile(y, (*shape, 1)), lam=1.0).shape == (*shape, 100)
    for way in ({}, {"df": 6}, {"period": 0.3}, {"lam": 1.0}):
        js.fit(x, y, **way)
    assert sorted(name for name, *_ in programs) == ["fit", *["settle"] * 3, "smooth"]


@pytest.mark.slow
def test_a_lam_that_stays_on_the_device_needs_no_solve_of_its_own():
    script = f"""{COUNTING}
x = np.arange(50.0)
for way in (dict(), dict(lam=9.0), dict(df=5), dict()):
    js.smooth(x, np.sin(x), degree=1, **way)
    print(compilations())
"""
    assert run_python("-c", script, env=NOT_KEPT).split() == ["2", "2", "3", "3"]


def test_debug_nans_takes_neither_padding_nor_a_missing_point_for_a_fault():
    x, y = wiggle()
    y[0] = np.nan
    expected = js.fit(x, y, lam=1.0).residuals
    with jax.debug_nans(True):
        found = js.fit(x, y, lam=1.0).residuals
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_a_large_call_with_jit_disabled_or_after_the_main_thread_has_ended():
    script = """
import threading, jax, numpy as np, jaxspline as js
def call():
    print(js.smooth(np.arange(40.0), np.ones((14_000, 40)), lam=9.0, degree=1).mean().round(3))
with jax.disable_jit():
    call()
threading.Thread(target=lambda: (threading.main_thread().join(), call())).start()
"""
    assert run_python("-c", script).split() == ["1.0", "1.0"]


def test_device_arrays_under_a_transfer_guard():
    x, y = jax.device_put(wiggle())
    expected = js.fit(x, y, lam=1.0)(x)
    with jax.transfer_guard("disallow"):
        spline = js.fit(x, y, lam=1.0)
        found = spline(x), spline.fitted, js.smooth(x, y, lam=1.0), spline.p, js.gini(x)
    assert max(error(values, expected) for values in found[:3]) < 1e-13


def test_the_leaves_of_a_small_spline_are_jax_arrays_wherever_they_are_first_asked_for():
    spline = js.fit(*wiggle(), lam=1.0)
    with jax.enable_x64(False):
        jax.eval_shape(lambda: spline.df)
    leaves = jax.tree.leaves(spline)
    assert all(isinstance(a, jax.Array) and not isinstance(a, jax.core.Tracer) for a in leaves)
    assert spline.df.dtype == np.float64


@pytest.mark.slow
def test_the_programs_of_old_optimisers_are_let_go():
    data, programs = Data(Design(np.arange(9.0)), np.ones(9), None), []
    for _ in range(8):
        model = Model(1, selection=Selection(search=optax.sgd(0.1)))
        programs.append(weakref.ref(_pipeline.jitted_settle(model).jitted.trace(model, data).jaxpr))
    gc.collect()
    assert [program() is not None for program in programs[:4]] == [False] * 4


def test_a_warning_says_what_stands_in_place_of_a_failed_series():
    x, y = wiggle()
    with pytest.warns(RuntimeWarning, match="too few points .* and are set to fill_value"):
        values = js.smooth(x, y * np.nan, lam=1.0, degree=1, fill_value=7)
    np.testing.assert_array_equal(values, 7)
