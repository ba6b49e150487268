"""Keep two layers that share a parameter tied, although a pickle holds only its array.

Pickle stores an object once, however often it meets it. So a shared parameter is turned into the
same array each time, and on loading, that array is turned into the same parameter each time. An
entry in either table lasts only as long as its array, which pickle holds until it has finished.
"""

import weakref

import numpy as np

_array_of_parameter: "weakref.WeakValueDictionary[int, np.ndarray]" = weakref.WeakValueDictionary()
_parameter_of_array: dict[int, object] = {}


def stored(parameter: object, value: np.ndarray) -> np.ndarray:
    """The array that already stands for this parameter and its value, or else a copy of `value`."""
    array = _array_of_parameter.get(id(parameter))
    if array is None or not np.array_equal(array, value, equal_nan=True):
        array = _array_of_parameter[id(parameter)] = value.copy()
    return array


def loaded(array: np.ndarray, parameter: object) -> object:
    """The parameter that was already made from this array, or else the given one."""
    if id(array) not in _parameter_of_array:
        _parameter_of_array[id(array)] = parameter
        weakref.finalize(array, _parameter_of_array.pop, id(array))
    return _parameter_of_array[id(array)]
