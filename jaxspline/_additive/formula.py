"""A model as the compiled code gets it: the `Formula` is static, and `Inputs` hold the numbers."""

import enum
from typing import Any, Literal, NamedTuple

from jaxspline._additive.families import FAMILIES, Family
from jaxspline._model import Design, Model

MOST_COLUMNS = 200  # in the border; time grows with their square, and the scratch space with them

Kind = Literal["smooth", "linear", "step", "levels"]


class Block(NamedTuple):
    """The columns that one term adds to the border."""

    kind: Kind
    size: int = 1  # a smooth's knots, or the number of levels

    @property
    def columns(self) -> int:
        """A smooth and a set of levels each leave their constant to the intercept."""
        return 1 if self.kind in ("linear", "step") else self.size - 1


class Formula(NamedTuple):
    """The choices that change the compiled program."""

    family_name: str
    blocks: tuple[Block, ...]  # of every term but the first smooth
    cyclic: bool  # the first smooth is
    # For each smooth, the option that states its smoothness, or None if REML is to choose it.
    stated_by: tuple[str | None, ...]
    estimates_theta: bool = False
    known_sorted: bool = False  # a plain call has seen that the first smooth's variable rises

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def columns(self) -> int:
        return sum(block.columns for block in self.blocks)

    @property
    def model(self) -> Model:
        """That of the first smooth."""
        return Model(2, cyclic=self.cyclic, known_sorted=self.known_sorted, known_complete=False)

    @property
    def is_chosen(self) -> tuple[bool, ...]:
        """For each tuning parameter: the log lam of each smooth, and then any log theta."""
        lams = tuple(option is None for option in self.stated_by)
        return (*lams, self.estimates_theta) if self.family.has_theta else lams


class Variable(NamedTuple):
    """The numbers of one term in the border. They are laid out as those of a `Design` are."""

    # (rows,): from their origin; or the indices of levels, with infinity for an unknown one.
    values: Any
    cycle: Any = None
    rounding: Any = None  # how far apart two values on a cycle may be and yet count as one
    knots: Any = None  # (knots,), if the caller gave them


class Inputs(NamedTuple):
    """All the numbers of a fit. NaN in y, a variable, the offset or a weight leaves the row out."""

    design: Design  # of the first smooth, with the prior weights
    y: Any  # (rows,); for Gaussian data, less the offset and less a level
    variables: tuple[Variable, ...]
    offset: Any = None  # (rows,)
    stated: tuple[Any, ...] = ()  # for each smooth: its log lam, its df, its period, or None
    theta: Any = None


class TermFault(enum.IntEnum):
    """What is invalid about a series, beyond the causes that a `Fault` names."""

    RESPONSE = 64  # y is outside the range of the family
    OFFSET = enum.auto()
    THETA = enum.auto()
    VALUES = enum.auto()  # of a variable: infinite, or of an unknown level
    KNOTS = enum.auto()
    SPANNED = enum.auto()
