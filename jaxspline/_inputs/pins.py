"""Values that a spline is to take exactly."""

from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pin:
    """Derivative `nu` of the spline equals `value` at `x`. A pytree.

    A pin is not an observation: n, df and the criteria count the data alone.

    >>> from jaxspline import fit
    >>> spline = fit([1.0, 2.0, 3.0], [1.2, 1.9, 3.1], lam=1.0, pins=[Pin(0, 0), Pin(3, 0, nu=1)])
    >>> round(abs(float(spline(0.0))), 6), round(abs(float(spline(3.0, nu=1))), 6)
    (0.0, 0.0)

    Attributes:
        x: Anywhere, a site or not: one position, or one for each series.
        value: One, or one for each series.
        nu: Below m.
    """

    x: Any
    value: Any
    nu: int = field(default=0, metadata={"static": True})
