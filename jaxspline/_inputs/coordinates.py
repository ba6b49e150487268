"""Measure x and t from a nearby origin, so that time stamps survive being narrowed to float32.

A coordinate is held as an *expansion*: a sum of up to three floats, largest first. That is exact
for an int64.
"""

from collections.abc import Sequence

import numpy as np

from jaxspline._inputs.arrays import AnyArray, is_temporal, namespace

Expansion = tuple[AnyArray, ...]

# Moving a site by this share of a step changes a smooth y about as much as rounding y does.
_HARMLESS_SHIFT = 3e-5


def localise(
    x: AnyArray, dtype: np.dtype, eligible: AnyArray | bool = True
) -> tuple[AnyArray, Expansion]:
    """x from its origin, and that origin: the eligible site nearest 0, or 0 if x fits the type."""
    parts = split(x, dtype)
    if len(parts) == 1:
        return parts[0], (np.zeros(x.shape[:-1], dtype),) * 3
    xp = namespace(x)
    distance = xp.where(~xp.isnan(parts[0]) & eligible, abs(parts[0]), np.inf)
    nearest = distance.argmin(axis=-1, keepdims=True)
    origin = [xp.nan_to_num(xp.take_along_axis(part, nearest, axis=-1)) for part in parts]
    return difference(parts, origin), tuple(part[..., 0] for part in origin)


def earliest(x: np.ndarray, dtype: np.dtype) -> Expansion:
    """The least x of each series, as an origin."""
    local = np.asarray(localise(x, np.dtype(float))[0])
    first = np.where(np.isnan(local), np.inf, local).argmin(axis=-1, keepdims=True)
    return tuple(
        np.nan_to_num(np.take_along_axis(part, first, -1)[..., 0]) for part in in_three(x, dtype)
    )


def folded(x: AnyArray, origin: Sequence[AnyArray], cycle: AnyArray) -> np.ndarray:
    """x from the origin, modulo the cycle, in float64. Each remainder is exact."""
    with np.errstate(invalid="ignore"):  # an infinite point cannot be folded
        own = sum(np.fmod(part, cycle) for part in split(x, np.dtype(float)))
        start = sum(np.fmod(part.astype(float), cycle) for part in origin)
        rounding = 16 * np.finfo(float).eps * cycle  # must not take the origin to the cycle's end
        return np.maximum((own - start + rounding) % cycle - rounding, 0)


def in_three(values: np.ndarray, dtype: np.dtype) -> Expansion:
    first, *rest = split(values, dtype)
    return first, *(rest or [np.zeros_like(first)] * 2)


def is_narrowed(x: AnyArray, local: AnyArray) -> bool:
    """Whether x is on the host, with digits that `local` has no room for."""
    return isinstance(x, np.ndarray) and local.dtype == np.float32 and x.dtype != np.float32


def elapsed(x: AnyArray, origin: Sequence[AnyArray]) -> np.ndarray:
    """x from the origin, in float64. Both must be on the host."""
    start = [np.asarray(part, float) for part in origin]
    return np.asarray(difference(split(x, np.dtype(float)), start))


class Rounding:
    """What narrowing did to some sites, which have the shape (*batch, n)."""

    def __init__(self, exact: np.ndarray, narrowed: np.ndarray) -> None:
        exact = np.where(np.isnan(narrowed), np.nan, exact)
        self.remainder = remainder(exact, narrowed)
        self.steps = np.diff(np.sort(exact))
        self.narrowed_steps = np.diff(np.sort(narrowed))

    def distorts_steps(self) -> bool:
        """Whether over a tenth of the steps of some series have changed by a twentieth."""
        return self._exceeds(0.1, abs(self.narrowed_steps - self.steps) > self.steps / 20)

    def costs_accuracy(self) -> bool:
        """Whether the sites of some series have moved too far beside its median step."""
        farthest = abs(self.remainder).max(axis=-1, keepdims=True)
        return self._exceeds(0.5, _HARMLESS_SHIFT * self.steps < farthest)

    def merges_sites(self) -> bool:
        """Whether a step has vanished that is not among the shortest tenth of its series."""
        vanished = self.narrowed_steps == 0
        longest = self.steps.max(axis=-1, keepdims=True, where=vanished, initial=0)
        return self._exceeds(0.1, self.steps <= longest)

    def _exceeds(self, share: float, marked: np.ndarray) -> bool:
        is_step = self.steps > 0
        return bool(np.any((marked & is_step).sum(axis=-1) > share * is_step.sum(axis=-1)))


def remainder(exact: np.ndarray, narrowed: AnyArray) -> np.ndarray:
    """What narrowing took off each value, or 0 where that is not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        lost = (exact - narrowed).astype(narrowed.dtype)
    return np.where(np.isfinite(lost), lost, 0)


def difference(parts: Sequence[AnyArray], origin: Sequence[AnyArray]) -> AnyArray:
    """Part by part, so that the leading digits cancel exactly."""
    result = parts[0] - origin[0]
    for k in (1, 2):
        result = result + ((parts[k] if len(parts) > 1 else 0) - origin[k])
    return result


def split(values: AnyArray, dtype: np.dtype) -> Expansion:
    """One part if `dtype` holds the values as they are, otherwise three. Dates become seconds."""
    if np.ma.isMaskedArray(values):
        first, *rest = split(values.data, dtype)
        return np.where(values.mask, np.nan, first), *rest
    coarse: AnyArray
    fine: AnyArray
    if is_temporal(values):
        coarse, fine = _seconds(np.asarray(values))
    elif values.dtype.kind in "iu" and values.dtype.itemsize >= 4:
        half = 4 * values.dtype.itemsize
        high = values >> half << half
        wide = np.float64 if isinstance(values, np.ndarray) or half > 16 else dtype
        coarse, fine = _exact_sum(high.astype(wide), (values - high).astype(wide))
    elif values.dtype.itemsize > dtype.itemsize:
        coarse = values
        fine = np.zeros((), values.dtype)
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


def _seconds(times: np.ndarray) -> tuple[AnyArray, AnyArray]:
    whole = times.astype(f"{times.dtype.kind}8[s]")
    is_fine = np.datetime_data(times.dtype)[0] in ("ms", "us", "ns", "ps", "fs")
    fraction = (times - whole) / np.timedelta64(1, "s") if is_fine else 0.0
    return _exact_sum(np.where(np.isnat(times), np.nan, whole.astype(np.int64)), fraction)


def _exact_sum(large: AnyArray, small: AnyArray | float) -> tuple[AnyArray, AnyArray]:
    """The rounded sum, and what rounding left out."""
    rounded = large + small
    return rounded, small - (rounded - large)
