"""Keep JAX's debugging modes away from the programs of a plain call."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def without_debugging() -> Iterator[None]:
    """Turn off `debug_nans` and `debug_infs`, because padding and lam = 0 bring those on purpose.

    Turn off `disable_jit` too, because a call in parts needs a compiled program.
    """
    if not (jax.config.jax_debug_nans or jax.config.jax_debug_infs or jax.config.jax_disable_jit):
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield
