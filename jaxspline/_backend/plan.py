"""How a kernel runs. Whatever rests on the platform, JAX's version or a size is decided here."""

import enum
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxspline._backend import jax_0_10
from jaxspline._backend.compound import Compound, as_it_is
from jaxspline._backend.fused import HAS_FUSED_SCAN, fused_scan
from jaxspline._backend.ordering import Ordering
from jaxspline._backend.reductions import Reductions, SiteBySite
from jaxspline._model import Model
from jaxspline._solver.chunks import Chunked
from jaxspline._solver.solve import Solver
from jaxspline._solver.sweeps import Sweeps

# A CPU takes a batch in tiles of series, which run side by side in vector lanes.
_LANES = 32  # fewer are unrolled by LLVM instead of vectorised
_MOST_LANES = 128  # short series get more lanes, up to this many
_CACHED_TILE = 2**13  # points; more lanes pay only while a tile stays in the cache
_LARGE_TILE = 2**16  # points; the scratch space of such a tile must be small beside the batch
_WIDEST_TILE = 2**21  # points times columns; a kernel holds several arrays of that size
_LONGEST_IN_LANES = {"float32": 2**15, "float64": 2**13}  # beyond, cache misses spend the gain
_WORTH_A_SHORTCUT = 2**14  # points; a shortcut compiles a second copy of the kernel
_SHORT = 520  # points; a lone series then sweeps in a fraction of a call, so compiling counts most
_SHORT_TO_SOLVE = 2**12  # the same where there is no search
_CHUNKS_AT_ONCE = 72  # enough to vectorise, and no power of 2, to spare the cache sets
_COMPOUND = Compound(most_arrays=150)  # XLA's passes take time that grows steeply with their number

# An accelerator pays for each step of a loop, whatever its width.
_BUSY_ACCELERATOR = 100_000  # series, whose memory traffic in one step repays its launches
_BUSY_THREADS = 2**14  # series, which fill a GPU when each has a thread and nothing is launched
_FEWEST_FUSED = 32  # series, if they cannot be chunked; a kernel is padded to blocks of 128
_SHORTEST_CHUNKED = 128  # points; chunks would save fewer than three steps in four
_ACCELERATOR_TILE = 2**26  # points; scratch space is ten times a tile, so a few GB
_ROOM_FOR_A_GRID = 2**22  # points; a dozen lams side by side then fit in a tile
_SHORTEST_GROUPED = 20_000  # points; from here a second level of links saves half the launches

# Each step of a loop copies a tile's state on a CPU, and is a launch on an accelerator.
_FILTERED_AT_ONCE = 4  # sites; more would only take longer to compile
_WORTH_LONGER_STEPS = 2**17  # points; they take a CPU a second more to compile

# Rounding.
_LONGEST_IN_FLOAT32 = 2**15  # error grows with the length of a run of dependent steps
_HIGHEST_CHUNKED = 4  # m; beyond, the links would take minutes to compile
_HIGHEST_SUBSTITUTED = {"float32": 2, "float64": 3}  # m; beyond, uneven gaps cost digits
_HIGHEST_IN_ONE_SWEEP = 2  # m; beyond, a tie among the first m sites leaves noise in the score
_ACCELERATOR_ULPS = 4  # its float32 division is off by up to 2 ulp, where a CPU's is off by 1/2


class Work(enum.Enum):
    """What a kernel does with a series."""

    READ = enum.auto()  # no sweep
    SOLVE = enum.auto()  # the values alone, whose derivative is another solve
    DIAGNOSE = enum.auto()  # two sweeps
    SEARCH = enum.auto()  # many


class Task(NamedTuple):
    """What is asked of a kernel. The rules that it must obey are in `primitive.py`."""

    work: Work
    model: Model = Model(order=1)
    takes_slope: bool = False  # the kernel itself differentiates every sweep, forward, in lam
    columns: int = 1  # how many right-hand sides it solves for at once
    # A kernel's author sets none of the rest: `per_series` does, as it differentiates.
    derivatives: int = 0  # how many are taken of the kernel
    moves_sites: bool = False  # one of them is in x
    is_linear: bool = True  # one more solve gives them: they are in y, the weights and lam alone


class Loops(NamedTuple):
    """How a search is arranged."""

    compound: Callable[..., Any] = as_it_is  # wraps a function of scalars, so that it compiles fast
    map_grid: Callable[..., Any] = lax.map  # tries the first lams of a global search
    ends_grid_early: bool = True  # it tries them in turn instead, until the rest are hopeless


class Plan(NamedTuple):
    """All that a kernel needs to know of the machine."""

    task: Task
    lanes: int  # series in a tile
    solver: Solver
    reductions: Reductions
    shortcuts: bool  # compile a second, faster kernel for a batch that is sorted, or complete
    scores_in_one_sweep: bool
    scores_by_filter: bool  # that sweep is the Kalman filter's, which takes only unchunked cubics
    filtered_at_once: int  # sites in each step of its loop
    loops: Loops
    rounding: float  # of a division, in units of eps
    # Learned from the data, when the batch is laid out:
    ordering: Ordering | None = None  # of x, if it is the same for all series
    complete: bool = False  # no y is missing

    @property
    def model(self) -> Model:
        return self.task.model

    @property
    def sweeps(self) -> Sweeps:
        return self.solver.sweeps


def plan_for(
    platform: str, task: Task, count: int, n: int, dtype: np.dtype, shared: bool = False
) -> Plan:
    """For `count` series of n sites on one device. If they are `shared`, only y differs."""
    model = task.model
    on_cpu = platform == "cpu"
    fused = _is_fused(task) and (model.order <= _HIGHEST_CHUNKED or count >= _FEWEST_FUSED)
    in_vector_lanes = on_cpu and not fused
    if in_vector_lanes:
        lanes = cpu_lanes(task.work, count, n, dtype, task.columns)
    else:
        lanes = _device_lanes(count, n * task.columns)
    can_share = _can_share(task)
    sweeps = _sweeps(platform, task, fused, lanes, n, dtype, shared and can_share)
    is_plain = not model.is_constrained
    substitutes = is_plain and model.order <= _HIGHEST_SUBSTITUTED[dtype.name]
    one_sweep = is_plain and model.order <= _HIGHEST_IN_ONE_SWEEP and not task.derivatives
    one_sweep &= not isinstance(sweeps, jax_0_10.SmallLoops)
    by_filter = one_sweep and model.order == 2 and not isinstance(sweeps, Chunked)
    criterion = model.selection and model.selection.criterion
    return Plan(
        task,
        lanes,
        Solver(sweeps, substitutes, first_order=task.derivatives == 1),
        SiteBySite() if in_vector_lanes and not jax_0_10.IN_USE else Reductions(),
        shortcuts=in_vector_lanes and can_share and count * n >= _WORTH_A_SHORTCUT,
        scores_in_one_sweep=one_sweep,
        scores_by_filter=by_filter,
        filtered_at_once=1 if fused else _filtered_at_once(on_cpu, lanes, count * n),
        loops=_loops(on_cpu, task, lanes, n, by_filter and criterion in ("gcv", "reml")),
        rounding=1 if on_cpu or dtype == "float64" else _ACCELERATOR_ULPS,
    )


def plan_for_shapes(task: Task, dtype: np.dtype) -> Plan:
    """The plan that is quickest to trace, for learning the shapes of a kernel's results."""
    task = task._replace(model=task.model._replace(method="sequential"))
    return plan_for("accelerator", task, _ACCELERATOR_TILE, 1, dtype)._replace(ordering=Ordering())


def check_method(method: str) -> None:
    if method == "fused" and not HAS_FUSED_SCAN:
        raise ValueError(
            "method='fused' needs JAX 0.11.2 or later, which needs Python 3.12; use method='auto'"
        )


def _can_share(task: Task) -> bool:
    """Whether series that differ only in y gain by sharing a factor.

    In a search they share only the lams of the grid. That pays only where loops run op by op.
    """
    if task.work is not Work.SEARCH:
        return True
    selection = task.model.selection
    is_op_by_op = jax_0_10.IN_USE and not task.derivatives
    return selection is not None and (selection.criterion == "df" or is_op_by_op)


def _filtered_at_once(on_cpu: bool, lanes: int, points: int) -> int:
    pays_on_cpu = lanes > 1 and points >= _WORTH_LONGER_STEPS and not jax_0_10.IN_USE
    return _FILTERED_AT_ONCE if pays_on_cpu or not on_cpu else 1


def _loops(on_cpu: bool, task: Task, lanes: int, n: int, stores_nothing: bool) -> Loops:
    if not on_cpu:
        has_room = stores_nothing or lanes * n <= _ROOM_FOR_A_GRID
        return Loops(map_grid=_side_by_side if has_room else lax.map, ends_grid_early=False)
    return Loops(_COMPOUND) if _is_compound(task, lanes, n) else Loops()


def _is_compound(task: Task, lanes: int, n: int) -> bool:
    """Whether to use `Compound`. It speeds the sweeps of a tile, but slows a lone search."""
    if task.derivatives > 1:  # each derivative doubles its arrays, until it compiles for minutes
        return False
    if task.work is Work.SEARCH:
        return lanes > 1 or (n <= _SHORT and not task.derivatives)
    return lanes > 1 or n <= _SHORT_TO_SOLVE


def _side_by_side(function: Callable[[Any], Any], points: Any) -> Any:
    return jax.vmap(function)(points)


def _is_fused(task: Task) -> bool:
    """Whether to use the GPU kernels. They cannot be transposed, so a gradient must be a solve."""
    wanted = task.model.method == "fused" and task.work is not Work.READ
    is_forward = _is_one_more_solve(task) or not task.derivatives
    return wanted and is_forward and not task.model.is_constrained


def _is_one_more_solve(task: Task) -> bool:
    return task.work is Work.SOLVE and task.is_linear and task.derivatives == 1


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_lanes(work: Work, count: int, n: int, dtype: np.dtype, columns: int = 1) -> int:
    if work is Work.READ:
        return count
    if columns > 1:
        return _LANES if count >= _LANES and _LANES * n * columns <= _WIDEST_TILE else 1
    if work is not Work.SEARCH and not jax_0_10.IN_USE and n > _LONGEST_IN_LANES[dtype.name]:
        return 1
    lanes = min(count, jax_0_10.LANES if jax_0_10.IN_USE else _LANES)
    least_tiles = 4 if work is Work.SEARCH or jax_0_10.IN_USE else 8  # these gain most from lanes
    while 2 * lanes <= min(_MOST_LANES, _CACHED_TILE // n, count // least_tiles):
        lanes *= 2
    while lanes * n > _LARGE_TILE and lanes > count // least_tiles:
        lanes //= 2
    return lanes if lanes >= _LANES else 1


def _device_lanes(count: int, n: int) -> int:
    tiles = math.ceil(count * n / _ACCELERATOR_TILE)
    return math.ceil(count / tiles)


def _sweeps(
    platform: str, task: Task, fused: bool, lanes: int, n: int, dtype: np.dtype, shared: bool
) -> Sweeps:
    model = task.model
    on_cpu = platform == "cpu" and not fused
    scan: Any = lax.scan
    if fused:
        scan = partial(fused_scan, interpret=platform != "cuda")
    elif on_cpu and not jax_0_10.IN_USE and _is_compound(task, _LANES, n):  # chunks are lanes too
        forward = int(task.takes_slope) if task.derivatives else math.inf
        scan = replace(_COMPOUND, forward_derivatives=forward).scan

    can_chunk = not (model.is_constrained or task.moves_sites)
    may_chunk = can_chunk and model.method != "sequential" and model.order <= _HIGHEST_CHUNKED
    has_idle_lanes = not on_cpu and lanes < (_BUSY_THREADS if fused else _BUSY_ACCELERATOR)
    would_drift = dtype == "float32" and n > _LONGEST_IN_FLOAT32
    if (can_chunk and model.method == "parallel") or (
        may_chunk and (would_drift or (has_idle_lanes and n >= _SHORTEST_CHUNKED))
    ):
        if on_cpu:
            return Chunked(scan, _CHUNKS_AT_ONCE if n > _LONGEST_IN_FLOAT32 else None)
        return Chunked(scan, grouped=not fused and n >= _SHORTEST_GROUPED)
    if lanes > 1 or not on_cpu:
        return Sweeps(lax.scan if shared and on_cpu else scan)  # a compound step shares nothing
    if jax_0_10.IN_USE:
        return jax_0_10.sweeps_for_one_series(model.order, n, may_chunk)
    # A compound step slows a lone series, but halves the compiling of a search or a derivative.
    is_slow_to_compile = task.work is Work.SEARCH and n <= _SHORT
    is_slow_to_compile |= bool(task.derivatives) and not _is_one_more_solve(task)
    return Sweeps(scan if is_slow_to_compile else lax.scan)


def gains_by_sharing(count: int, n: int) -> bool:
    """Whether a complete batch is worth a kernel of its own, in which its series share a factor."""
    return count > 1 and count * n >= _WORTH_A_SHORTCUT
