"""The choices that change the compiled program, and so are static."""

from typing import Any, NamedTuple

from jax import Array

from jaxspline._banded.system import Schedule
from jaxspline._batching.program import FUSES_LOOPS, Plan

MAX_DEGREE = 15  # compile time grows with the cube of the degree
_LONGEST_IN_FLOAT32 = 2**15  # rounding error grows with the length of a run of dependent steps
_BUSY_ACCELERATOR = 2**12  # series enough to fill a GPU without cutting them up


class Solver(NamedTuple):
    order: int  # m: the penalty is on the m-th derivative
    method: str = "auto"
    per_weight: bool = False  # lam is stated for a mean weight of 1, as `period` gives it

    @property
    def degree(self) -> int:
        return 2 * self.order - 1

    def schedule(self, plan: Plan, x: Array, one_sweep: bool = False) -> Schedule:
        """`one_sweep` says that only the fitted values are wanted, and substitution will do."""
        if self.method == "parallel":
            return Schedule.CHUNKED
        if self.method == "auto" and self._gains_by_chunks(plan, x, one_sweep):
            return Schedule.TILED if plan.long else Schedule.CHUNKED
        # Derivatives of two sweeps run inside the tiles, which leaves nothing to share.
        if plan.shared and (one_sweep or not plan.differentiated):
            return Schedule.SHARED
        if plan.lanes > 1 or not plan.on_cpu:
            return Schedule.LANES
        return Schedule.SCALAR if FUSES_LOOPS else Schedule.PACKED

    def _gains_by_chunks(self, plan: Plan, x: Array, one_sweep: bool) -> bool:
        n = len(x)
        if self.order > 4:
            return False  # the links would take minutes to compile
        if x.dtype == "float32" and n > _LONGEST_IN_FLOAT32:
            return True
        if not plan.on_cpu:
            return plan.lanes < _BUSY_ACCELERATOR and n >= 128
        if not FUSES_LOOPS:  # where the sequential loop is too large to be compiled whole
            return plan.lanes == 1 and self.order > 2 and n >= 2**13
        # Where links are cheap, and tiles save most of the scratch space.
        return plan.long and one_sweep and self.order <= 2 and not plan.shared


class Choice(NamedTuple):
    """How lam is to be found."""

    criterion: str = "gcv"  # or "df", to meet a target
    search: Any = "global"
    pooled: bool = False
