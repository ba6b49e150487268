"""The interfaces of four classic smoothers, translated onto `jaxspline.fit`.

Given concrete input they compute in float64 and return NumPy arrays, whatever JAX's x64 setting.
Under `jit`, `vmap` and `grad` they work in the caller's precision.
"""

from jaxspline.compat import csaps, dplr, gcvspl, pspline

__all__ = ["csaps", "dplr", "gcvspl", "pspline"]
