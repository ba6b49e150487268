"""Settings for the tests and the doctests: float64 unless a test asks otherwise, and strict JAX."""

import gc
import os
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import pytest

os.environ["MPLBACKEND"] = "agg"
os.environ["JAXSPLINE_CACHE"] = str(Path(__file__).parent / ".jaxspline_cache")  # not the user's
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Look for garbage less often. Tracing makes millions of objects that stay alive, and at Python's
# usual pace, going through them takes about 8% of the tests' time.
gc.set_threshold(100_000)


@pytest.fixture
def without_x64() -> Iterator[None]:
    with jax.enable_x64(False):
        yield


_PROGRAM_LIFETIME = 480  # seconds
_cleared_at = time.monotonic()


@pytest.fixture(autouse=True, scope="module")
def _few_programs_in_memory() -> None:
    """Compiled programs take gigabytes as they pile up in a worker. The disk keeps them."""
    global _cleared_at
    if time.monotonic() - _cleared_at > _PROGRAM_LIFETIME:
        jax.clear_caches()
        _cleared_at = time.monotonic()


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """A test of what only one version of JAX has is left to the run on that version."""
    other = "new_jax" if jax.__version_info__ < (0, 12) else "old_jax"
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker(other)])
    items[:] = [item for item in items if not item.get_closest_marker(other)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> object:
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"every test must run: {report.longrepr}"
    return report
