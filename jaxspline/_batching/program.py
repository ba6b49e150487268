"""Kernels for one series, and their derivatives."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxspline._batching.ordering import Ordering
from jaxspline._tangents import restrict

# From 0.12, XLA compiles a whole loop to one CPU kernel, unless it holds a sort, a scatter or a
# large reduction. Before, only a tiny loop: any other runs op by op.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)


class Sweeps(enum.Enum):
    """How often a kernel sweeps a series, which decides how a CPU tiles the batch."""

    NONE = enum.auto()
    FEW = enum.auto()
    MANY = enum.auto()  # a search, for which wide tiles are worth more scratch space


class Plan(NamedTuple):
    """The setting in which a kernel is about to run."""

    on_cpu: bool = False
    lanes: int = 1  # series side by side
    ordering: Ordering | None = None  # of x, if it is the same for all of them
    shared: bool = False  # they have one design, and no y is missing
    derivatives: int = 0  # how many are taken of the kernel
    long: bool = False  # one series on a CPU, so long that scratch space costs more than work

    @property
    def differentiated(self) -> bool:
        return self.derivatives > 0


# kernel(plan, design, missing)(y, *extras), where the design's first leaf is x. The outer call runs
# once if the plan is shared, and `missing`, which marks the NaN in y, is then None.
Kernel = Callable[[Plan, Any, Array | None], Callable[..., Any]]


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A kernel on flat operands: the design's, then y, then any others."""

    kernel: Kernel
    design_size: int
    outputs: tuple[jax.ShapeDtypeStruct, ...]  # for one series
    sweeps: Sweeps
    derivatives: int = 0

    def __repr__(self) -> str:
        return "<kernel>"

    def tangent(self, moving: Sequence[int], wanted: Sequence[int]) -> "Program":
        """From the operands, then the tangents of those `moving`, to the `wanted` tangents."""

        def run(function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
            primals, tangents = operands[: -len(moving)], operands[-len(moving) :]
            chosen = restrict(function, primals, moving)
            return jax.jvp(chosen, [primals[i] for i in moving], list(tangents))[1]

        derived = self._derive(run, wanted, [self.outputs[i] for i in wanted])
        return replace(derived, derivatives=self.derivatives + 1)

    def transpose(
        self, linear: dict[int, jax.ShapeDtypeStruct], wanted: Sequence[int]
    ) -> "Program":
        """From the operands not in `linear`, then the `wanted` cotangents, to the others'."""

        def run(function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
            fixed: list[Any] = list(operands[: -len(wanted)])
            for position in sorted(linear):
                fixed.insert(position, None)
            transposed = jax.linear_transpose(
                restrict(function, fixed, [*linear]), *linear.values()
            )
            return list(transposed(list(operands[-len(wanted) :])))

        return self._derive(run, wanted, list(linear.values()))

    def _derive(
        self, run: Callable[..., Any], wanted: Sequence[int], outputs: list[jax.ShapeDtypeStruct]
    ) -> "Program":
        def kernel(plan: Plan, design: Sequence[Array], missing: Array | None) -> Any:
            def function(*operands: Array) -> list[Array]:
                size = self.design_size
                prepared = self.kernel(plan, operands[:size], missing)
                results = prepared(*operands[size:])
                return [results[i] for i in wanted]

            return lambda *others: run(function, [*design, *others])

        return replace(self, kernel=kernel, outputs=tuple(outputs))
