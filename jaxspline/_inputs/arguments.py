"""The arguments of a call, before they are read."""

from typing import Any, NamedTuple

OUTPUT = ("nu", "at", "extrapolate", "max_gap", "fill_value")  # what `smooth` takes beyond `fit`


class Arguments(NamedTuple):
    """Those of `fit`, as the caller gave them."""

    x: Any
    y: Any
    weights: Any = None
    degree: Any = 3
    axis: Any = -1
    lam: Any = None
    p: Any = None
    df: Any = None
    period: Any = None
    response: Any = 0.5
    criterion: Any = None
    noise_variance: Any = None
    search: Any = "global"
    init: Any = None
    pooled: Any = False
    roughness: Any = None
    method: Any = "auto"
    loss: Any = None
    cycle: Any = None
    pins: Any = ()
    leave_out: Any = 0
    workers: Any = None
    gamma: Any = 1.0
    shape: Any = None
    bounds: Any = None
    log_lam: Any = None  # from a layer, in place of lam, which may overflow
    units: Any = (
        None  # from an adapter, which has checked its labels, and may count times in any unit
    )
