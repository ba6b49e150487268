"""Fit the groups of a long table in a few batches, each of groups of about one length."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxspline import _plan
from jaxspline._inputs.units import Units
from jaxspline._labelled import common


def run_groups(
    whole_fit: bool,
    units: Units,
    group: np.ndarray,
    count: int,
    x: np.ndarray,
    y: np.ndarray,
    options: dict[str, Any],
) -> list[np.ndarray]:
    """As `common.run`, for y of shape (rows, columns). A row in group -1 belongs to none.

    Curves come as (rows, columns), with a row for each group and point if there is an `at`, and
    statistics as (groups, columns). Options that differ between series have that shape too.
    """
    at, columns = options.get("at"), y.shape[1]
    shapes = [(len(y) if at is None else count * len(at), columns)] * (1 + whole_fit)
    shapes += [(count, columns)] * (whole_fit * len(common.STATISTICS))
    results = [np.full(shape, np.nan) for shape in shapes]
    for members, rows in _batches(group, count, x, bool(options.get("pooled"))):
        is_padding = rows < 0

        def laid_out(table: np.ndarray, fill: float, rows: np.ndarray = rows) -> np.ndarray:
            return np.where((rows < 0)[:, None], fill, np.swapaxes(table[rows], 1, 2))

        def of_members(name: str, value: Any, members: np.ndarray = members) -> Any:
            if name == "weights":
                return laid_out(value, 0)
            return (
                np.broadcast_to(value, (count, columns))[members] if np.ndim(value) == 2 else value
            )

        own = common.map_numbers(of_members, options)
        found = common.run(
            whole_fit, units, laid_out(x[:, None], np.nan), laid_out(y, 0), own, True
        )
        if at is not None:
            rows = members[:, None] * len(at) + np.arange(len(at))
            is_padding = np.zeros(rows.shape, bool)
        for k, part in enumerate(found):
            results[k] = np.nan_to_num(results[k]) if part.dtype.kind == "i" else results[k]
            results[k] = results[k].astype(part.dtype, copy=False)
            if part.ndim == 2:
                results[k][members] = part
            else:
                results[k][rows[~is_padding]] = np.swapaxes(part, 1, 2)[~is_padding]
    return results


def _batches(
    group: np.ndarray, count: int, x: np.ndarray, as_one: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some groups, and the rows of each in the order of x, padded with -1."""
    order = np.lexsort((x, group))[np.count_nonzero(group < 0) :]
    lengths = np.bincount(group[order], minlength=count)
    starts, classes = np.cumsum(lengths) - lengths, _plan.length_classes(lengths) * (not as_one)
    if as_one and not _plan.fit_in_one_batch(count, int(lengths.max(initial=0)), len(group)):
        raise ValueError("pooled=True needs the groups of by to be of about one length")
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        positions = np.arange(lengths[members].max())
        rows = order[np.minimum(starts[members, None] + positions, len(order) - 1)]
        yield members, np.where(positions < lengths[members, None], rows, -1)
