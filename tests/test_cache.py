"""Programs that are kept on disk: found again, never stale, and never harmful."""

import errno
import os
import re
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import optax
import pytest
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.experimental.layout import Format, Layout
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxspline as js
from jaxspline import _cache, _inequality, _pipeline
from jaxspline._model import Model, Selection
from jaxspline._series import uncertainty
from tests.support import COUNTING, ROOT, run_python

VALUES = np.array([1.0, 2.0, 3.0, 4.0])
GINI = f"{COUNTING}\nprint(round(float(js.gini([1.0, 2.0, 3.0, 4.0])), 4), compilations())"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty folder, and no cache of JAX's, for this process and for those that it starts."""
    monkeypatch.setenv("JAXSPLINE_CACHE", str(tmp_path / "caches" / "programs"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    was_enabled = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "caches" / "programs"
    jax.config.update("jax_enable_compilation_cache", was_enabled)
    compilation_cache.reset_cache()


@pytest.fixture
def start(folder):
    """Call `gini` as a new process would, check its answer, and say how often it compiled."""
    events = []

    def listen(event, *_, **__):
        events.append(event)

    def start(values=VALUES, threads=1):
        _inequality._each._slot.cache_clear()
        _inequality._each.jitted.clear_cache()
        events.clear()
        if threads == 1:
            answers = [js.gini(values)]
        else:
            with ThreadPoolExecutor(threads) as pool:
                answers = list(pool.map(js.gini, [values] * threads))
        np.testing.assert_allclose(answers, 0.25, rtol=1e-6)
        return sum("backend_compile" in event for event in events)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield start
    jax.monitoring.unregister_event_duration_listener(listen)


def fail(error):
    def raising(*_, **__):
        raise error

    return raising


# A second process compiles nothing.

FIT = """
spline = js.fit(x, y, degree=1)
results = [spline.fitted, spline(5.0), spline(x, nu=1), spline.std(x), str(spline).encode()]
results += [js.smooth(x, np.tile(y, (14_000, 1)), lam=9.0, degree=1), js.gini(y)]
"""
READINGS = """
spline = js.fit(x, np.tile(y, (150, 1)), lam=9.0, degree=1)
results = [spline.cov(x[:3]), *spline.band(x, kind="simultaneous"), spline.p, spline.knots]
results += [spline.sample(key, x, 3) for key in keys]
results += [spline.roots(3.0), spline.argmax(), spline.integrate(0, 9), spline.derivative()(x)]
results += [spline.to_scipy().c, js.gcv(x, y, lam=9.0, degree=1), *js.lorenz(y)]
"""
LAYERS = """
import pandas as pd, xarray as xr
dates = pd.date_range("2020", periods=len(y))
cube = xr.DataArray(np.tile(y, (4, 1)), dims=("row", "time"), coords={"time": dates})
results = [js.xarray.smooth(cube.chunk(row=1), "time", lam=9.0, degree=1).compute()]
results += [js.pandas.smooth(pd.Series(y, dates), lam=9.0, degree=1)]
results += [csaps.csaps(x, y, x, smooth=0.5), dplr.caps(y), dplr.gini_coef(y)]
results += [gcvspl.gcvspl(x, y, m=1, md=1, val=9.0)[0]]
results += [pspline.smooth_pspline(x, y, norder=2, method=3).ysmth]
"""


@pytest.mark.parametrize(
    "job",
    [FIT, *(pytest.param(job, marks=pytest.mark.slow) for job in (READINGS, LAYERS))],
    ids=["a fit", "readings", "adapters and compat"],
)
def test_a_second_process_compiles_nothing_and_gives_the_same_bits(job, folder):
    def run(*seeds):
        script = f"""{COUNTING}
import hashlib
keys = jax.random.key(0), jax.random.PRNGKey(0)
events.clear()
for seed in {seeds}:
    x = np.arange(40.0 + seed)
    y = 3 + np.sin(x / 5) + np.random.default_rng(seed).normal(0, 0.2, len(x))
    exec({job!r})
bits = b"".join(np.asarray(result).tobytes() for result in results)
print(compilations(), hashlib.sha256(bits).hexdigest())
"""
        return run_python("-c", script).split()

    first_count, bits = run(1)
    assert int(first_count) == len(list(folder.iterdir())) > 3
    assert run(2, 1) == ["0", bits]


def test_the_bits_are_those_of_jax_jit(folder):
    x = np.arange(700.0)
    expected = jax.jit(js.gini)(np.sqrt(x[:520]))
    for _ in range(2):
        _inequality._each._slot.cache_clear()
        assert js.gini(np.sqrt(x[:520])) == expected


def test_arrays_on_a_device_stay_on_it_and_load_their_program(folder, start):
    placed = [jax.device_put(VALUES, device) for device in jax.devices()[1:3]]
    for values in placed:
        assert start(values) >= 1
    assert len(list(folder.iterdir())) == 2
    for values in placed:
        assert start(values) == 0
        assert js.gini(values).devices() == values.devices()


def test_a_key_on_a_device_gives_the_same_seeds(folder):
    key = jax.random.key(3)
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    for place in (jax.devices()[1], NamedSharding(mesh, PartitionSpec())):
        seeds = js._spline._seeds((5,), jax.device_put(key, place))
        np.testing.assert_array_equal(seeds, jax.random.bits(key, (5, 2), "uint32"))
    assert len(list(folder.iterdir())) == 1


def test_an_array_with_another_layout_gets_its_own_program(folder, start):
    rows = jax.device_put(np.tile(VALUES, (3, 1)), jax.devices()[1])
    start(rows)
    by_columns = jax.device_put(rows, Format(Layout((1, 0)), rows.sharding))
    np.testing.assert_allclose(js.gini(by_columns), 0.25, rtol=1e-12)


def test_calls_under_jit_or_grad_are_left_to_jax(folder):
    jax.jit(lambda: js.gini(VALUES))()
    jax.grad(js.gini)(VALUES)
    assert not folder.exists()


def test_clearing_the_caches_of_jax_lets_the_programs_go(folder):
    script = f"""{GINI}
jax.clear_caches()
print(js._inequality._each._slot.cache_info().currsize)
"""
    assert run_python("-c", script).split() == ["0.25", "1", "0"]


# Where the folder is.


def test_the_default_folder_and_the_off_switch(tmp_path, monkeypatch, start):
    home, caches = tmp_path / "home", tmp_path / "xdg"
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("XDG_CACHE_HOME", str(caches))
    monkeypatch.setenv("JAXSPLINE_CACHE", "")
    monkeypatch.chdir(tmp_path)
    run_python("-W", "error", "-c", "import jaxspline, jaxspline.compat")
    assert not any(tmp_path.iterdir())
    assert [start(), start()] == [1, 0] and len(list(caches.glob("jaxspline/*"))) == 1
    monkeypatch.setenv("JAXSPLINE_CACHE", "off")
    assert start() == 1 and list(tmp_path.iterdir()) == [caches]
    monkeypatch.delenv("JAXSPLINE_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert start() == 1 and len(list(home.glob("*/**/jaxspline/*"))) == 1


# Never stale.


def path_for(*static, function=_pipeline.fit.function, data=VALUES):
    signature = _cache._signature(static, (data,))
    return _cache._path_for(function, signature, _cache._device_for((data,)))


def test_every_difference_between_calls_gives_another_file(folder):
    paths = [
        path_for(),
        path_for(function=_inequality._each.function),
        path_for(function=js._piecewise._each.function),
        path_for(Model(2)),
        path_for(tuple(Model(2))),
        path_for(Model(2, selection=Selection("gcv"))),
        path_for(Model(2, selection=Selection("reml"))),
        path_for(uncertainty.standard_error),
        path_for(uncertainty.half_width),
        path_for(data=VALUES[:3]),
        path_for(data=np.float32(VALUES)),
        path_for(data=1.0),
        path_for(data=np.float64(1.0)),
        path_for(data={"x": VALUES}),
        path_for(data={"y": VALUES}),
        path_for(data=js.Huber(VALUES)),
        path_for(data=js.Bisquare(VALUES)),
        path_for(data=js.Huber(None, VALUES)),
        path_for(data=jax.device_put(VALUES, jax.devices()[0])),
        path_for(data=jax.device_put(VALUES, jax.devices()[1])),
    ]
    assert None not in paths and len(set(paths)) == len(paths)
    assert path_for(data=-VALUES) == path_for(data=jnp.asarray(VALUES)) == paths[0]
    # JAX calls the structures of the two losses equal, so this also holds apart those in memory.
    losses = [_cache._signature((), (loss(VALUES),)) for loss in (js.Huber, js.Bisquare)]
    assert len(set(losses)) == 2


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (jax, "__version__", "0.99"),
        (jaxlib.version, "__version__", "0.99"),
        (np, "__version__", "9.9"),
        (_cache.sys, "version", "3.99"),
        (_cache, "_describe_processor", lambda: ["another"]),
        (_cache, "cores", lambda: 999),
    ],
)
def test_another_version_or_processor_gives_another_file(owner, name, value, folder, monkeypatch):
    before = path_for()
    monkeypatch.setattr(owner, name, value)
    assert path_for() not in (before, None)


def test_the_processor_is_described_by_its_instructions_and_not_by_its_clock():
    text = "".join(_cache._describe_processor.__wrapped__())
    assert re.search(r"(flags|Features)\s*:.* (sse2|asimd) ", text) and "MHz" not in text


@pytest.mark.parametrize(
    "setting",
    [
        partial(jax.enable_x64, False),
        partial(jax.default_matmul_precision, "bfloat16"),
        partial(jax.numpy_rank_promotion, "allow"),
        partial(jax.threefry_partitionable, False),
        lambda: jax.default_device(jax.devices()[2]),
    ],
)
def test_a_setting_gets_its_own_program_in_memory_and_on_disk(setting, folder, start):
    values = np.float32(VALUES)
    start(values)
    with setting():
        js.gini(values)
    assert len(list(folder.iterdir())) == 2


def test_settings_that_change_no_program_share_one(folder, start):
    start()
    with jax.log_compiles(), jax.transfer_guard("log"):
        assert start() == 0


def test_a_program_that_depends_on_the_callers_objects_is_not_kept(folder):
    assert path_for(Model(2, selection=Selection(search=optax.sgd(0.1)))) is None
    assert path_for(fail) is None
    assert path_for(function=_pipeline._settle_by("any").function) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "variable",
    [
        {"XLA_FLAGS": "--xla_cpu_enable_fast_min_max=false"},
        {"JAX_NUM_CPU_DEVICES": "2"},
        {"JAX_ENABLE_X64": "1"},
        {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
    ],
    ids=lambda variable: next(iter(variable)),
)
def test_a_process_with_another_flag_or_setting_compiles_its_own(variable, folder):
    answers = [run_python("-c", GINI, env=env).split() for env in ({}, variable, variable)]
    assert answers == [["0.25", "1"], ["0.25", "1"], ["0.25", "0"]]


@pytest.mark.slow
def test_the_flags_that_count_are_those_that_xla_has_read(folder):
    restoring = """
import os, jax
os.environ["XLA_FLAGS"] = "--xla_cpu_enable_fast_math=true"
jax.devices()
del os.environ["XLA_FLAGS"]
"""
    counts = [run_python("-c", script).split()[1] for script in (restoring + GINI, GINI, GINI)]
    assert counts == ["1", "1", "0"]


@pytest.mark.slow
def test_edited_source_gets_its_own_program_even_if_a_process_is_running(folder, tmp_path):
    shutil.copytree(ROOT / "jaxspline", tmp_path / "jaxspline")
    edit = """
import pathlib, jaxspline
path = pathlib.Path("jaxspline/_inequality.py")
path.write_text(path.read_text().replace("jnp.sum(shares * ranks", "2 * jnp.sum(shares * ranks"))
"""
    scripts = GINI, edit + GINI, GINI, GINI
    answers = [run_python("-c", script, cwd=tmp_path).split() for script in scripts]
    assert answers == [["0.25", "1"], ["0.25", "1"], ["0.5", "1"], ["0.5", "0"]]


# Never harmful.


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:9000] + bytes([content[9000] ^ 1]) + content[9001:],
    ],
    ids=["empty", "half", "one bit"],
)
def test_a_damaged_file_is_replaced_without_being_loaded(damage, folder, start, monkeypatch):
    start()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    with monkeypatch.context() as patch:
        patch.setattr(serialize_executable, "deserialize_and_load", fail(SystemExit()))
        assert start() == 1
    assert start() == 0 and list(folder.iterdir()) == [path]


def test_a_sound_file_under_another_programs_name_is_replaced(folder, start):
    start()
    start(np.float32(VALUES))
    shutil.copy(*folder.iterdir())
    assert start() + start(np.float32(VALUES)) == 1


def test_threads_that_race_compile_once(folder, start):
    assert [start(threads=6), start(threads=6)] == [1, 0]


@pytest.mark.slow
def test_processes_may_race(folder):
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(partial(run_python, "-c"), [GINI] * 3))
    assert [answer.split()[0] for answer in answers] == ["0.25"] * 3
    assert len(list(folder.iterdir())) == 1 and run_python("-c", GINI).split() == ["0.25", "0"]


@pytest.mark.parametrize(
    ("owner", "name", "replacement"),
    [
        (_cache.Path, "mkdir", fail(PermissionError())),
        (_cache.Path, "write_bytes", fail(OSError(errno.ENOSPC, "full"))),
        (os, "access", lambda *_, **__: False),
        (serialize_executable, "serialize", fail(jax.errors.JaxRuntimeError("UNIMPLEMENTED"))),
    ],
    ids=["missing", "full", "read-only", "no serialising"],
)
def test_a_failure_to_write_costs_only_the_compiling(
    owner, name, replacement, folder, start, monkeypatch
):
    monkeypatch.setattr(owner, name, replacement)
    assert [start(), start()] == [1, 1] and not list(folder.glob("*"))


def test_a_read_only_folder_is_read_and_a_deleted_one_is_made_again(folder, start, monkeypatch):
    start()
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_, **__: False)
        patch.setattr(os, "utime", fail(OSError(errno.EROFS, "read-only")))
        assert start() == 0
    shutil.rmtree(folder)
    assert [start(), start()] == [1, 0]


@pytest.mark.parametrize("fault", ["group", "others", "owner"])
def test_a_folder_that_others_control_is_not_read_and_warns_once(fault, folder, start, monkeypatch):
    start()
    folder.chmod({"group": 0o770, "others": 0o707, "owner": 0o700}[fault])
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [start(), start(np.float32(VALUES))] == [1, 1]
    assert [str(folder) in str(warning.message) for warning in caught] == [True]
    assert len(list(folder.iterdir())) == 1


def test_a_file_that_others_can_write_is_replaced(folder, start):
    start()
    next(folder.iterdir()).chmod(0o666)
    assert [start(), start()] == [1, 0]


def test_a_program_that_calls_lapack_is_not_kept(folder, monkeypatch):
    def factor(matrix):
        return jnp.linalg.cholesky(matrix)

    monkeypatch.setattr(_cache, "_describe", str)  # or it would be refused as the caller's own
    _cache.CachedJit(lambda matrix: 2 * matrix, static=0)(np.eye(2))
    assert len(list(folder.iterdir())) == 1
    np.testing.assert_array_equal(_cache.CachedJit(factor, static=0)(4 * np.eye(2)), 2 * np.eye(2))
    assert len(list(folder.iterdir())) == 1


def test_beside_the_cache_of_jax_only_a_new_program_is_kept(folder, tmp_path):
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run(**env):
        """How often JAX was asked to compile, how often its cache answered, and our files."""
        answer, *counts = run_python("-c", f"{GINI}; print(count('cache_hits'))", env=env).split()
        assert answer == "0.25"
        return *map(int, counts), len(list(folder.glob("*")))

    assert run(**both, JAXSPLINE_CACHE="off") == (1, 0, 0)
    assert run(**both) == (1, 0, 1)
    next(folder.iterdir()).write_bytes(b"damaged")
    assert run(**both) == (1, 0, 1)
    assert run(**both) == run() == (0, 0, 1)
    shutil.rmtree(folder)
    assert run(**both) == (1, 1, 0)


def test_a_file_holds_no_data(folder):
    values = np.random.default_rng(0).random(4)
    _inequality._each._slot.cache_clear()
    js.gini(values)
    (path,) = folder.iterdir()
    assert not any(value.tobytes() in path.read_bytes() for value in values)


# Bounded.


def test_the_programs_used_longest_ago_go_and_other_files_stay(folder, start, monkeypatch):
    batches = [np.tile(VALUES, (count, 1)) for count in (8, 16, 32)]
    for batch in batches[:2]:
        start(batch)
    size = sum(path.stat().st_size for path in folder.iterdir())
    abandoned = folder / f"jaxspline-{'0' * 64}.{'0' * 16}.partial"
    foreign = [folder / name for name in ("notes.txt", "jaxspline-mine.program")]
    for path in (abandoned, *foreign):
        path.write_bytes(bytes(size))
    for path in folder.iterdir():
        os.utime(path, (0, 0) if path in (abandoned, *foreign) else (9, 9))
    monkeypatch.setattr(_cache, "MOST_BYTES", 1.25 * size)
    assert [start(batches[0]), start(batches[2])] == [0, 1]
    assert all(path.exists() for path in foreign) and not abandoned.exists()
    assert [start(batch) for batch in (batches[0], batches[2], batches[1])] == [0, 0, 1]
