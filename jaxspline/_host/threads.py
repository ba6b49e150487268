"""Share a large batch out among threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax.stages import Compiled

from jaxspline._backend.plan import cores
from jaxspline._host.debugging import without_debugging
from jaxspline._inputs.arrays import aligned_empty, fetched
from jaxspline._model import Data


@contextmanager
def meanwhile(task: Callable[[], None]) -> Iterator[None]:
    """Run the task in a thread of its own. An executor would refuse after the main one ends."""
    errors: list[BaseException] = []

    def run() -> None:
        try:
            task()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, name="jaxspline")
    try:
        thread.start()
    except RuntimeError:  # Python 3.12 starts no thread after the main one ends
        run()
    try:
        yield
    finally:
        if thread.ident is not None:
            thread.join()
    if errors:
        raise errors[0]


def part_of(data: Data, start: int, size: int) -> Data:
    return jax.tree.map(lambda a: a if len(a) == 1 else a[start : start + size], data)


def in_parts(compiled: Compiled, data: Data, size: int, workers: int | None) -> Any:
    """Every part has one size, whatever the number of threads, and so runs the same code."""
    count = len(data.y)
    is_wide = data.y.dtype == np.float64
    # Lay the results out in memory as y is, so that the caller's axes need no copy.
    order: Literal["C", "F"] = "F" if data.y.strides[0] < data.y.strides[1] else "C"
    results = jax.tree.map(
        lambda a: aligned_empty((count, *a.shape[1:]), a.dtype, order), compiled.out_info
    )
    wholes = jax.tree.leaves(results)
    starts = list(range(0, count, size))

    def take() -> int | None:
        with lock:
            return starts.pop() if starts else None

    def work(start: int | None) -> None:
        with (
            jax.enable_x64(is_wide),
            jax.core.eval_context(),
            jax.transfer_guard("allow"),
            without_debugging(),
        ):
            while start is not None:
                overlap = max(start + size - count, 0)
                found = jax.tree.leaves(compiled(part_of(data, start - overlap, size)))
                for whole, rows in zip(wholes, found, strict=True):
                    whole[start : start + size] = fetched(rows)[overlap:]
                start = take()

    lock = threading.Lock()
    # Each thread is handed its first part, so that none is started in vain.
    own, *others = (starts.pop() for _ in range(min(workers or cores(), len(starts))))
    with ExitStack() as helpers:
        for first in others:
            helpers.enter_context(meanwhile(partial(work, first)))
        helpers.callback(starts.clear)  # so that an interrupt ends them too
        work(own)
    return results
