"""csaps' abstract classes and type aliases, which programs import for their annotations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

UnivariateDataType: TypeAlias = NDArray[np.floating] | Sequence[float]
MultivariateDataType: TypeAlias = NDArray[np.floating] | Sequence[float | UnivariateDataType]
SequenceUnivariateDataType: TypeAlias = Sequence[UnivariateDataType]

_Breaks = TypeVar("_Breaks")
_Count = TypeVar("_Count")
_Form = TypeVar("_Form")
_Smooth = TypeVar("_Smooth")
_Points = TypeVar("_Points")
_Nu = TypeVar("_Nu")
_Extrapolate = TypeVar("_Extrapolate")


class ISplinePPForm(ABC, Generic[_Breaks, _Count]):
    """A spline as polynomial pieces. On a grid, the breaks and the counts are tuples."""

    @property
    @abstractmethod
    def breaks(self) -> _Breaks:
        """The distinct sites, increasing."""

    @property
    @abstractmethod
    def coeffs(self) -> Any:
        """Of the powers of (x - break), highest first."""

    @property
    @abstractmethod
    def order(self) -> _Count:
        """The degree plus 1."""

    @property
    @abstractmethod
    def pieces(self) -> _Count:
        """One fewer than the breaks."""

    @property
    @abstractmethod
    def ndim(self) -> int:
        """The number of series, or of a grid's axes."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of the data, with one entry for each break."""


class ISmoothingSpline(ABC, Generic[_Form, _Smooth, _Points, _Nu, _Extrapolate]):
    """A fitted spline."""

    @property
    @abstractmethod
    def smooth(self) -> _Smooth:
        """The p that was used."""

    @property
    @abstractmethod
    def spline(self) -> _Form:
        """Its pieces."""

    @abstractmethod
    def __call__(
        self, xi: _Points, nu: _Nu | None = None, extrapolate: _Extrapolate | None = None
    ) -> Any:
        """Derivative `nu` at `xi`."""
