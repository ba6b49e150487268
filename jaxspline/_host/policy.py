"""What a plain call does with data on the host. Every threshold for that is here."""

import math

import jax
import numpy as np

from jaxspline._backend.plan import Work, cpu_lanes
from jaxspline._inputs import arrays
from jaxspline._model import Data

_MOST_PADDED = 2**20  # points; more would cost as much to copy as a compilation saves
_MOST_PADDED_TO_READ = 2**15  # the same with no sweep, which compiles in a tenth of the time
_MOST_PADDED_VALUES = 2**24  # of draws or covariances, whose cost padding can multiply many times
_FREE_PADDING = 2**12  # points; sweeping them once costs about what a call does anyway
_PART = 2**18  # points times sweeps; a few ms of work, which hides a thread's dispatch
_SWEEPS_IN_A_SEARCH = 16
# XLA sets up each operation of a `Compound` at every call, and a search has thousands of them.
_LARGE_SEARCH = 2**17  # points; a part of this size hides that
_FEWEST_LARGE_PARTS = 8  # a smaller batch keeps to small parts, so that many cores can share it


def padded_length(work: Work, count: int, n: int) -> int:
    """The length to which series are padded, so that a new one rarely compiles.

    Where padding costs next to nothing the lengths are 4 times apart, for a lone search 2, and
    otherwise 1.5. Each is 8 more than a round number, so that arrays do not share cache sets.
    """
    if n <= 1 or count * n > (_MOST_PADDED_TO_READ if work is Work.READ else _MOST_PADDED):
        return n
    power = 1 << (max(n - 8, 32) - 1).bit_length()
    coarse = max(power * (1 + power.bit_length() % 2), 512)
    if work is not Work.SEARCH and count * coarse <= _FREE_PADDING:
        return 8 + coarse
    if count * power <= _FREE_PADDING:
        return 8 + max(power, 128 if count <= 8 else 0)
    return 8 + (power * 3 // 4 if 32 < n - 8 <= power * 3 // 4 else power)


def padded_count(work: Work, count: int, n: int) -> int:
    """How many series a batch is padded to: 8, 16 or 32 if they are short, or else 1.5 apart."""
    if count <= 1 or count * n > (_MOST_PADDED_TO_READ if work is Work.READ else _PART):
        return count
    power = 1 << (count - 1).bit_length()
    if power <= 32 and max(power, 8) * n <= 2 * _FREE_PADDING:
        return max(power, 8)
    return power * 3 // 4 if count <= power * 3 // 4 else power


def may_pad_many_values(padded_size: int) -> bool:
    """Whether a call with many values at each site and point is small enough to pad."""
    return padded_size <= _MOST_PADDED_VALUES


def series_in_a_part(work: Work, count: int, n: int, dtype: np.dtype) -> int:
    """How many a thread takes at a time. Results must not depend on the number of threads."""
    if count <= 1 or work is Work.READ:
        return count
    lanes = cpu_lanes(work, count, n, dtype)
    cost = lanes * n * (_SWEEPS_IN_A_SEARCH if work is Work.SEARCH else 1)
    size = lanes * math.ceil(_PART / cost)
    large = lanes * math.ceil(_LARGE_SEARCH / (lanes * n))
    if work is Work.SEARCH and count >= _FEWEST_LARGE_PARTS * large:
        size = large
    while cpu_lanes(work, size, n, dtype) < lanes:  # a part too small for such tiles
        size *= 2
    return size if count >= 2 * size and _runs_on_cpu() else count


def is_small(data: Data) -> bool:
    """Whether a call on these spends its time in Python, not in the sweeps."""
    return data.y.size <= _FREE_PADDING and arrays.is_on_host(data)


def may_defer(data: Data) -> bool:
    """Whether the results may wait on the host. A default device may have changed by then."""
    return is_small(data) and jax.config.jax_default_device is None


def _runs_on_cpu() -> bool:
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    chosen = jax.config.jax_default_device or jax.local_devices()[0]
    return chosen == "cpu" if isinstance(chosen, str) else arrays.is_host(chosen)
