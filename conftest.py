"""Settings for the tests and the doctests: float64 unless a test asks otherwise, and strict JAX."""

import os

import jax

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
