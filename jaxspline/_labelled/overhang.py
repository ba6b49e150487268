"""Warn of rows before a series' first value or after its last, which are filled from nothing."""

import numpy as np

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.options import AT, CYCLE, EXTRAPOLATE, FILL_VALUE, PINS, WEIGHTS
from jaxspline._labelled.jobs import Batch, Job, Results

# An overhang of up to this many mean steps, such as one missing row, is no worse than a gap.
_HARMLESS_STEPS = 1.5
# Among a cube's many series, scattered gaps such as clouds always leave a short run at some end.
# So there a few more steps are allowed, as long as they are a small share of the observed span.
_HARMLESS_STEPS_IN_A_CUBE = 5
_HARMLESS_SHARE = 1 / 8


class Overhang:
    """The tally of such rows over all the batches of one call, which gives one warning at most."""

    def __init__(self, is_cube: bool = False) -> None:
        self._most_steps = _HARMLESS_STEPS_IN_A_CUBE if is_cube else _HARMLESS_STEPS
        self._rows = 0
        self._is_far = False
        self._has_warned = False

    def run(self, job: Job, batch: Batch) -> Results:
        """Run a job that returns curves, and count the rows that it extrapolated unasked."""
        results = job(batch)
        is_asked = any(batch.options.get(k) is not None for k in (AT, CYCLE, EXTRAPOLATE))
        if not (is_asked or self._has_warned):
            rows, is_far = _measure(batch, results["fitted"], self._most_steps)
            self._rows += rows
            self._is_far |= is_far
        return results

    def report(self, is_complete: bool = True) -> None:
        """A lazy call reports from the first chunk with such rows, before the count is whole."""
        if self._has_warned or not self._is_far:
            return
        self._has_warned = True
        arrays.warn(
            f"{self._rows if is_complete else 'some'} missing value(s) before a series' first "
            "observation or after its last are filled by extrapolation, which can be far off; pass "
            "extrapolate='nan' to leave them missing, or extrapolate='natural' to keep them"
        )


def _measure(batch: Batch, fitted: np.ndarray, most_steps: float) -> tuple[int, bool]:
    """How many rows were filled beyond the ends of their series, and whether any far beyond."""
    observed = ~np.isnan(np.asarray(batch.y))
    if (weights := batch.options.get(WEIGHTS)) is not None:
        with arrays.quietly():  # the fit has already warned of a unit
            observed = observed & (np.asarray(arrays.as_weights(weights)) > 0)
    if observed.all():
        return 0, False

    local, origin = coordinates.localise(np.asanyarray(batch.x), np.dtype(float))
    sites = np.asarray(local)
    lowest = np.fmin.reduce(sites, -1, keepdims=True)
    highest = np.fmax.reduce(sites, -1, keepdims=True)
    is_end = (sites == lowest) | (sites == highest)
    if not (is_end & ~observed).any():  # gaps inside are common, and need no closer look
        return 0, False

    observed = observed & ~np.isnan(sites)
    all_sites = np.broadcast_to(sites, observed.shape)
    first = all_sites.min(-1, where=observed, initial=np.inf, keepdims=True)
    last = all_sites.max(-1, where=observed, initial=-np.inf, keepdims=True)
    count = observed.sum(-1, keepdims=True)
    for pin in batch.options.get(PINS) or ():  # a pin holds the curve as an observation does
        site = coordinates.elapsed(np.asarray(pin.x)[..., None], [p[..., None] for p in origin])
        first = np.minimum(first, site)
        last = np.maximum(last, site)
        count = count + 1

    # A series that failed is NaN or the fill value throughout, so nothing in it is extrapolated.
    fill = np.asarray(batch.options.get(FILL_VALUE, np.nan), fitted.dtype)[..., None]
    has_curve = (count > 0) & (~np.isnan(fitted) & (fitted != fill)).any(-1, keepdims=True)
    first = np.where(has_curve, first, np.nan)
    last = np.where(has_curve, last, np.nan)
    span = last - first
    step = span / np.maximum(count - 1, 1)
    margin = np.clip(_HARMLESS_SHARE * span, _HARMLESS_STEPS * step, most_steps * step)
    is_far = (lowest < first - margin) | (highest > last + margin)
    return int(np.count_nonzero((sites < first) | (sites > last))), bool(is_far.any())
