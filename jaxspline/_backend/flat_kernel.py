"""Kernels for one series, and their derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array

from jaxspline._backend.plan import Plan, Task
from jaxspline._model import Influence
from jaxspline._numerics.tangents import restrict


@dataclass(frozen=True, eq=False, repr=False)
class FlatKernel:
    """`kernel(plan, *operands)`, on flat operands: the design's, then y, then any others."""

    kernel: Callable[..., list[Array]]
    task: Task
    design: tuple[Influence | None, ...]  # that of each of the design's operands; x comes first
    outputs: tuple[jax.ShapeDtypeStruct, ...]  # for one series

    def __repr__(self) -> str:
        return "<kernel>"

    def tangent(self, moving: Sequence[int], wanted: Sequence[int]) -> "FlatKernel":
        """From the operands, then the tangents of those `moving`, to the `wanted` tangents."""

        def run(function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
            primals = operands[: -len(moving)]
            tangents = operands[-len(moving) :]
            chosen = restrict(function, primals, moving)
            return jax.jvp(chosen, [primals[i] for i in moving], list(tangents))[1]

        task = self.task
        influences = {self.design[i] for i in moving if i < len(self.design)}
        task = task._replace(
            derivatives=task.derivatives + 1,
            moves_sites=task.moves_sites or Influence.MOVES_SITES in influences,
            is_linear=task.is_linear and influences <= {Influence.LINEAR},
        )
        return replace(self._derive(run, wanted, [self.outputs[i] for i in wanted]), task=task)

    def transpose(
        self, linear: dict[int, jax.ShapeDtypeStruct], wanted: Sequence[int]
    ) -> "FlatKernel":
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
    ) -> "FlatKernel":
        def kernel(plan: Plan, *operands: Array) -> list[Array]:
            def function(*operands: Array) -> list[Array]:
                results = self.kernel(plan, *operands)
                return [results[i] for i in wanted]

            return run(function, operands)

        return replace(self, kernel=kernel, outputs=tuple(outputs))
