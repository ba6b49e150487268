"""Run code written for one series over a batch: in tiles, on each device, under any transform."""

from jaxspline._batching.primitive import per_series
from jaxspline._batching.program import Kernel, Plan
from jaxspline._batching.sharding import varying_axes
from jaxspline._batching.tiles import FUSES_LOOPS, in_any_lane

__all__ = ["FUSES_LOOPS", "Kernel", "Plan", "in_any_lane", "per_series", "varying_axes"]
