"""The arguments of a call, as the caller gave them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.option import Option
from jaxspline._inputs.options import CYCLE, DF, LAM, PERIOD, P
from jaxspline._inputs.units import Units


class Arguments(NamedTuple):
    """x, y and the options. The other fields are set only by the package's own callers."""

    x: object
    y: object
    options: Mapping[Option, object]  # one that is left out has its default
    log_lam: AnyArray | None = None  # from a layer, in place of lam, which may overflow
    units: Units | None = None  # from an adapter, which has already checked its labels
    is_partial: bool = False  # these series are a part of a batch, so all of them may fail
    keeps_digits: bool = False  # the caller adds the level of y back itself, in float64

    def get(self, option: Option) -> Any:
        return self.options.get(option, option.default)

    def with_options(self, options: Mapping[Option, object]) -> "Arguments":
        return self._replace(options={**self.options, **options})

    @property
    def stated(self) -> list[Option]:
        """The options that state the smoothness. With none, a criterion chooses it."""
        stated = [option for option in (LAM, P, DF, PERIOD) if self.get(option) is not None]
        return stated if self.log_lam is None else [*stated, LAM]


def warn_of_times(
    options: Mapping[Option, object], units: Units, x: AnyArray, knows_unit: bool = False
) -> None:
    """Warn where a length along times may not mean what the caller thinks."""
    for option, value in options.items():
        if option.warns_if_bare and not knows_unit:
            units.warn_if_bare(value, option.name)
    units.warn_if_clocks_change(options.get(CYCLE), x)
