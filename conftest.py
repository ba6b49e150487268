"""Settings for the tests and the doctests: float64 unless a test asks otherwise, and strict JAX."""

import os
import time

import jax
import pytest

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
if os.getenv("JAX_DISABLE_MOST_OPTIMIZATIONS") and jax.__version__.startswith("0.10."):
    # Its older code generator compiles much faster. Later versions refuse the flag.
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


def pytest_runtest_setup(item: pytest.Item) -> None:
    if item.get_closest_marker("slow") and time.time() > float(os.getenv("SLOW_TESTS_END", "inf")):
        pytest.skip("the time for slow tests is up; `make test-slow` runs them all")
