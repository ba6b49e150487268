"""Take a level off y, so that a small signal on a large offset survives being narrowed."""

import numpy as np

from jaxspline._inputs import arrays
from jaxspline._inputs.arrays import AnyArray
from jaxspline._model import Design


def without_level(y: AnyArray, design: Design, keeps_digits: bool) -> tuple[AnyArray, np.ndarray]:
    """y less its level, in the working type; and the level, of shape (*batch,).

    The level is 0 if y loses no digits. It is in the working type, or in float64 if the caller
    `keeps_digits`. Then a constant series comes back exact, whatever the working type.
    """
    dtype = design.x.dtype
    is_wider = y.dtype.itemsize > dtype.itemsize - (y.dtype.kind in "iu")
    loses_digits = is_wider and dtype == np.float32
    if not (isinstance(y, np.ndarray) and (loses_digits or keeps_digits)):
        return arrays.cast(y, dtype, "y"), np.zeros((1,) * (y.ndim - 1), dtype)
    y = y.astype(float, copy=False)
    level = _nearest_to_zero(_observed(y, design))
    if keeps_digits:
        level = np.nan_to_num(level, posinf=0, neginf=0)
        return arrays.cast(y - level[..., None], dtype, "y"), level
    arrays.check_range(y, dtype, "y")
    level = level.astype(dtype)
    return np.subtract(y, level[..., None], out=np.empty_like(y, dtype), casting="unsafe"), level


def _observed(y: np.ndarray, design: Design) -> np.ndarray:
    """y with NaN at each point that the host can see to be missing."""
    if isinstance(design.weights, np.ndarray):
        y = np.where(design.weights > 0, y, np.nan)
    if isinstance(design.x, np.ndarray) and np.isnan(design.x).any():
        y = np.where(np.isnan(design.x), np.nan, y)
    return y


def _nearest_to_zero(y: np.ndarray) -> np.ndarray:
    """The number nearest 0 within the range of each series. NaN is skipped."""
    low = np.fmin.reduce(y, axis=-1, initial=np.nan)
    high = np.fmax.reduce(y, axis=-1, initial=np.nan)
    return np.where(low > 0, low, np.where(high < 0, high, 0))
