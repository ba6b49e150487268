"""What serves only JAX before 0.12. To drop that, delete this file and its uses in `plan.py`.

There XLA compiles a CPU loop into one kernel only if its body touches less than about 1 kB. Any
other runs op by op, some twenty times slower. One more operation in a step can cross that line.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._solver.arithmetic import Form
from jaxspline._solver.chunks import Chunked
from jaxspline._solver.factor import Factor
from jaxspline._solver.steps import Elimination, eliminate
from jaxspline._solver.sweeps import Meeting, Sweeps
from jaxspline._solver.system import Site, Stepper, System

IN_USE = jax.__version_info__ < (0, 12)
LANES = 256  # a loop that runs op by op needs this many series to pay for each op
_LONG_QUINTIC = 2**13  # points, from which chunks repay their links if even the small loops are big


def sweeps_for_one_series(order: int, n: int, may_chunk: bool) -> Sweeps:
    return Chunked() if may_chunk and order > 2 and n >= _LONG_QUINTIC else SmallLoops()


@dataclass(frozen=True)
class SmallLoops(Sweeps):
    """Each sweep as two loops: one for the factor, and a linear recurrence for its forces."""

    def meet(self, system: System, force: Array, read: Callable[[Meeting], Any]) -> Any:
        if system.pins:  # their forces are not linear in y
            return super().meet(system, force, read)
        stepper = system.stepper()
        sites = system.sites(force)
        first, last = system.ends()
        left = _in_two_loops(stepper.rightward, first, sites, reverse=False)
        right = _in_two_loops(stepper.leftward, last, sites, reverse=True)
        # The barrier keeps XLA from repeating the arithmetic behind a result for each of its uses.
        found = read(Meeting(stepper, sites, left, right.mirror()))
        return jax.tree.map(lax.optimization_barrier, found)

    def eliminate(self, stepper: Stepper, nu: int, first: Factor, sites: Site) -> Any:
        def forward(forces: list[Array], stored: tuple[Elimination, Array]) -> Any:
            return stored[0].forward(forces, stored[1])

        last, steps = _packed_scan(
            partial(eliminate, stepper, nu), first._replace(forces=()), sites
        )
        forces, shifts = lax.scan(forward, list(first.forces), (steps, sites.force))
        return last._replace(forces=tuple(forces)), (steps.lean(), shifts)


def _in_two_loops(
    step: Callable[[Factor, Site], tuple[Factor, Factor]], start: Factor, sites: Site, reverse: bool
) -> Factor:
    *inputs, force = Form.inputs(len(start.forces) + 1)

    def symbolic(factor: Factor, site: Site) -> tuple[Factor, Factor]:
        return step(factor._replace(forces=tuple(inputs)), site._replace(force=force))

    def factor_step(factor: Factor, site: Site) -> tuple[Factor, Factor]:
        return symbolic(factor, site)[0]._replace(forces=()), factor

    def force_step(forces: list[Array], stored: tuple[Sequence[Form], Array]) -> Any:
        return [row([*forces, stored[1]]) for row in stored[0]], forces

    _, factors = _packed_scan(factor_step, start._replace(forces=()), sites, reverse)
    carried, kept = symbolic(factors, sites)
    _, forces = lax.scan(
        force_step, list(start.forces), (carried.forces, sites.force), reverse=reverse
    )
    return kept._replace(forces=tuple(row([*forces, sites.force]) for row in kept.forces))


def _packed_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], start: Any, sites: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` that writes each step's outputs as one row, which makes a smaller loop body."""
    layouts = []

    def packed_step(carry: Any, site: Any) -> tuple[Any, Array]:
        carry, output = step(carry, site)
        leaves, layout = jax.tree.flatten(output)
        layouts.append(layout)
        return carry, jnp.stack(leaves)

    end, rows = lax.scan(packed_step, start, sites, reverse=reverse)
    return end, jax.tree.unflatten(layouts[0], jnp.unstack(rows, axis=1))
