"""A fit as the compiled code gets it: the `Model` is static, and the `Design` holds the numbers."""

from typing import Any, NamedTuple

MAX_DEGREE = 15  # compile time grows with the cube of the degree
METHODS = ("auto", "sequential", "parallel", "fused")
CRITERIA = ("gcv", "cv", "reml", "mse")
SEARCHES = ("global", "golden", "brent", "gradient")


class Golden(NamedTuple):
    """The search `"golden"`, bracketing in strides of this length."""

    stride: float


class Selection(NamedTuple):
    """How lam is to be found."""

    criterion: str = "gcv"  # or "df", to meet a target
    search: Any = "global"
    pooled: bool = False


class Model(NamedTuple):
    """The choices that change the compiled program."""

    order: int  # m: the penalty is on the m-th derivative
    method: str = "auto"
    selection: Selection | None = None  # None if lam is stated
    pin_orders: tuple[int, ...] = ()  # the derivative that each pin holds
    cyclic: bool = False
    leave_out: int = 0
    # What a plain call has seen of its data, which spares compiling for the other case:
    known_sorted: bool = False
    known_complete: bool | None = None  # no y is NaN

    @property
    def degree(self) -> int:
        return 2 * self.order - 1

    @property
    def least_df(self) -> int:
        """How many of the unpenalised polynomials the pins leave free."""
        free = 1 if self.cyclic else self.order
        return max(k - sum(nu < k for nu in self.pin_orders) for k in range(free + 1))

    @property
    def is_constrained(self) -> bool:
        return self.cyclic or bool(self.pin_orders)


class Design(NamedTuple):
    """Everything but y. Each array has the batch's rank, with axes of length 1 where it is shared.

    x is measured from its origin. At most one of `log_lam`, `period` and `target` is given.
    """

    x: Any
    weights: Any = None
    roughness: Any = None
    cycle: Any = None
    pin_x: Any = None
    pin_values: Any = None
    log_lam: Any = None
    period: Any = None
    response: Any = None
    target: Any = None  # a df, or a noise variance
    log_init: Any = None
    fold: Any = None  # set by `place`: the cycle's start, and how far folding may have rounded x


class Data(NamedTuple):
    design: Design
    y: Any  # less its level
    level: Any  # an offset that was taken off before y was narrowed
    loss: Any = None
    at: Any = None
    max_gap: Any = None
