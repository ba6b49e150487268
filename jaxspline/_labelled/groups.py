"""Fit the groups of a long table in a few batches, each of groups of about one length."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxspline._inputs import arrays
from jaxspline._inputs.option import Option, Varies
from jaxspline._inputs.options import AT, POOLED
from jaxspline._labelled import common
from jaxspline._labelled.jobs import Batch, Job, Results

_MOST_PADDING_TO_POOL = 16  # times the rows; pooling needs all the groups in one batch


def run_groups(job: Job, whole: Batch, group: np.ndarray, count: int) -> Results:
    """The job, for y of shape (rows, columns). A row in group -1 belongs to none.

    Curves come as (rows, columns), with a row for each group and point if there is an `at`, and
    the rest as (groups, columns). Options that differ between series have that shape too.
    """
    at = whole.options.get(AT)
    length, columns = whole.y.shape
    results = {}
    is_pooled = bool(whole.options.get(POOLED))
    for members, rows in _batches(group, count, np.ma.getdata(whole.x), is_pooled):
        found = job(_laid_out(whole, count, members, rows))
        if at is not None:
            rows = members[:, None] * len(at) + np.arange(len(at))
            length = count * len(at)
        for name, part in found.items():
            is_curve = part.ndim == 3
            if name not in results:
                shape = length if is_curve else count, columns
                results[name] = (
                    np.full(shape, np.nan, part.dtype) if is_curve else np.empty(shape, part.dtype)
                )
            if is_curve:
                results[name][rows[rows >= 0]] = np.swapaxes(part, 1, 2)[rows >= 0]
            else:
                results[name] = results[name].astype(
                    np.result_type(results[name], part), copy=False
                )
                results[name][members] = part
    return results


def _laid_out(whole: Batch, count: int, members: np.ndarray, rows: np.ndarray) -> Batch:
    """As (groups, columns, rows). The rows that a shorter group lacks are missing points."""

    def of_rows(table: arrays.AnyArray) -> np.ndarray:
        values = np.swapaxes(table[rows], 1, 2)
        return np.ma.masked_where(np.broadcast_to((rows < 0)[:, None], values.shape), values, False)

    def of_members(option: Option, value: Any) -> object:
        if option.varies is Varies.BY_SITE:
            return np.ma.filled(of_rows(value), option.masked)
        is_labelled = np.ndim(value) == 2
        return np.broadcast_to(value, (count, whole.y.shape[1]))[members] if is_labelled else value

    x = arrays.as_sites(of_rows(whole.x[:, None]), "x")
    y = arrays.as_array(of_rows(whole.y), "y")
    return Batch(x, y, common.map_numbers(of_members, whole.options), whole.units, True)


def _batches(
    group: np.ndarray, count: int, x: np.ndarray, as_one: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some groups, and the rows of each in the order of x, padded with -1."""
    order = np.lexsort((x, group))[np.count_nonzero(group < 0) :]
    lengths = np.bincount(group[order], minlength=count)
    starts = np.cumsum(lengths) - lengths
    classes = np.ceil(np.log2(np.maximum(lengths, 16)) / 2) * (not as_one)  # each one compiles
    if as_one and count * lengths.max(initial=0) > _MOST_PADDING_TO_POOL * len(group):
        raise ValueError("pooled=True needs the groups of by to be of about one length")
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        positions = np.arange(lengths[members].max())
        rows = order[np.minimum(starts[members, None] + positions, len(order) - 1)]
        yield members, np.where(positions < lengths[members, None], rows, -1)
