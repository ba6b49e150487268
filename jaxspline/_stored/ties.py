"""Keep two layers that share a parameter tied, although a pickle holds only its array.

Pickle stores an object once, however often it meets it. So a shared parameter is turned into the
same array each time, and on loading, that array is turned into the same parameter each time.
"""

import weakref
from typing import Any, TypeVar

_StandIn = TypeVar("_StandIn")


class Ties:
    """The stand-in of each object, by identity, for as long as both of them live."""

    def __init__(self) -> None:
        self._pairs: dict[int, tuple[weakref.ref, weakref.ref]] = {}

    def stand_in_for(self, original: object) -> Any:
        """None if it has none."""
        pair = self._pairs.get(id(original))
        return None if pair is None else pair[1]()

    def tie(self, original: object, stand_in: _StandIn) -> _StandIn:
        key = id(original)

        def forget(_: weakref.ref) -> None:
            self._pairs.pop(key, None)

        self._pairs[key] = weakref.ref(original, forget), weakref.ref(stand_in, forget)
        return stand_in
