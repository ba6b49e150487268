"""Measure x and t from a nearby origin, so that time stamps survive being narrowed to float32.

A coordinate is held as a sum of up to three floats, largest first, which is exact for an int64.
"""

from collections.abc import Sequence

import numpy as np

from jaxspline._inputs.arrays import AnyArray, is_temporal, namespace

Parts = tuple[AnyArray, ...]


def localise(x: AnyArray, dtype: np.dtype, eligible: AnyArray = True) -> tuple[AnyArray, Parts]:
    """x from its origin, and that origin: the eligible site nearest 0, or 0 if x fits the type."""
    parts = split(x, dtype)
    if len(parts) == 1:
        return parts[0], (np.zeros(x.shape[:-1], dtype),) * 3
    xp = namespace(x)
    distance = xp.where(~xp.isnan(parts[0]) & eligible, abs(parts[0]), np.inf)
    nearest = distance.argmin(axis=-1, keepdims=True)
    origin = [xp.nan_to_num(xp.take_along_axis(part, nearest, axis=-1)) for part in parts]
    return difference(parts, origin), tuple(part[..., 0] for part in origin)


def earliest(x: np.ndarray, dtype: np.dtype) -> Parts:
    """The least x of each series, as an origin."""
    elapsed = localise(x, np.dtype(float))[0]
    first = np.where(np.isnan(elapsed), np.inf, elapsed).argmin(axis=-1, keepdims=True)
    return tuple(
        np.nan_to_num(np.take_along_axis(part, first, -1)[..., 0]) for part in in_three(x, dtype)
    )


def phase(x: np.ndarray, origin: Sequence[np.ndarray], cycle: np.ndarray) -> np.ndarray:
    """x from the origin, modulo the cycle, in float64. Each remainder is exact."""
    with np.errstate(invalid="ignore"):  # an infinite point has no phase
        own = sum(np.fmod(part, cycle) for part in split(x, np.dtype(float)))
        start = sum(np.fmod(part.astype(float), cycle) for part in origin)
        rounding = 16 * np.finfo(float).eps * cycle  # must not take the origin to the cycle's end
        return np.maximum((own - start + rounding) % cycle - rounding, 0)


def in_three(values: np.ndarray, dtype: np.dtype) -> Parts:
    first, *rest = split(values, dtype)
    return first, *(rest or [np.zeros_like(first)] * 2)


def is_blurred(x: AnyArray, local: AnyArray) -> bool:
    """Whether narrowing x to `local` has changed over a tenth of its gaps by a twentieth."""
    if not isinstance(x, np.ndarray) or local.dtype != np.float32 or x.dtype == np.float32:
        return False
    exact = localise(x, np.dtype(float))[0]
    gaps = [np.diff(np.sort(np.where(np.isnan(local), np.nan, a))) for a in (exact, local)]
    changed = (abs(gaps[1] - gaps[0]) > gaps[0] / 20).sum(axis=-1)
    return bool(np.any(10 * changed > (gaps[0] > 0).sum(axis=-1)))


def difference(parts: Sequence[AnyArray], origin: Sequence[AnyArray]) -> AnyArray:
    """Part by part, so that the leading digits cancel exactly."""
    result = parts[0] - origin[0]
    for k in (1, 2):
        result = result + ((parts[k] if len(parts) > 1 else 0) - origin[k])
    return result


def split(values: AnyArray, dtype: np.dtype) -> Parts:
    """One part if `dtype` holds the values as they are, otherwise three. Dates become seconds."""
    if np.ma.isMaskedArray(values):
        first, *rest = split(values.data, dtype)
        return np.where(values.mask, np.nan, first), *rest
    if is_temporal(values):
        coarse, fine = _seconds(values)
    elif values.dtype.kind in "iu" and values.dtype.itemsize >= 4:
        half = 4 * values.dtype.itemsize
        high = values >> half << half
        wide = np.float64 if isinstance(values, np.ndarray) or half > 16 else dtype
        coarse, fine = _exact_sum(high.astype(wide), (values - high).astype(wide))
    elif values.dtype.itemsize > dtype.itemsize:
        coarse, fine = values, np.zeros((), values.dtype)
    else:
        return (values.astype(dtype),)
    xp = namespace(values)
    with np.errstate(over="ignore", invalid="ignore"):
        first = coarse.astype(dtype)
        rest = xp.where(xp.isinf(first), 0, coarse - first.astype(coarse.dtype) + fine)
    second = rest.astype(dtype)
    return first, second, (rest - second.astype(rest.dtype)).astype(dtype)


def seconds(duration: np.ndarray) -> np.ndarray:
    if np.datetime_data(duration.dtype)[0] in ("Y", "M"):  # NumPy's mean Gregorian lengths
        duration = duration.astype("timedelta64[s]")
    return np.asarray(_seconds(duration)[0])


def _seconds(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = times.astype(f"{times.dtype.kind}8[s]")
    is_fine = np.datetime_data(times.dtype)[0] in ("ms", "us", "ns", "ps", "fs")
    fraction = (times - whole) / np.timedelta64(1, "s") if is_fine else 0.0
    return _exact_sum(np.where(np.isnat(times), np.nan, whole.astype(np.int64)), fraction)


def _exact_sum(large: AnyArray, small: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The rounded sum, and what rounding left out."""
    rounded = large + small
    return rounded, small - (rounded - large)
