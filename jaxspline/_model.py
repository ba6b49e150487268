"""A fit as the compiled code gets it: the `Model` is static, and the `Design` holds the numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxspline._numerics.logs import namespace

MAX_DEGREE = 15  # compile time grows with the cube of the degree
METHODS = ("auto", "sequential", "parallel", "fused")
CRITERIA = ("gcv", "cv", "reml", "mse")
SHAPES = {"increasing": ("slope", 1), "decreasing": ("slope", -1)}
SHAPES |= {"convex": ("curvature", 1), "concave": ("curvature", -1)}
SEARCHES = ("global", "golden", "brent", "gradient")


class Golden(NamedTuple):
    """The search `"golden"`, bracketing in strides of this length."""

    stride: float


class Optimiser(Protocol):
    """An optax optimiser, as far as a search needs to know it."""

    @property
    def init(self) -> Callable: ...
    @property
    def update(self) -> Callable: ...


Search = str | Golden | Optimiser


class Selection(NamedTuple):
    """How lam is to be found."""

    criterion: str = "gcv"  # or "df", to meet a target
    search: Search = "global"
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
    # The signs that a `shape` asks for, or 0:
    slope: int = 0
    curvature: int = 0
    known_apart: bool = False  # a plain call has seen that no rows can share a place

    @property
    def degree(self) -> int:
        return 2 * self.order - 1

    @property
    def least_df(self) -> int:
        """How many of the unpenalised polynomials the pins leave free."""
        free = 1 if self.cyclic else self.order
        return max(k - sum(nu < k for nu in self.pin_orders) for k in range(free + 1))

    def for_one_solve(self) -> "Model":
        """Without what a `Spline` has no more use for."""
        return self._replace(selection=None, slope=0, curvature=0)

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
    target: Any = None  # of a search: a df, a noise variance, or a gamma
    log_init: Any = None
    fold: Any = (
        None  # set by `with_all_sites`: the cycle's start, and how far folding may have rounded x
    )
    gamma: Any = None
    inflation: Any = None  # of the noise variance, after a robust loss
    x_rounding: Any = None  # how far x may have been rounded before it was folded on the host
    remainder: Any = None  # what narrowing took off each x, if that would change the steps
    bounds: Any = None  # only in a `Spline`, whose bands stay within them; less the level

    def at_lam(self, log_lam: Any) -> "Design":
        return self._replace(
            log_lam=log_lam, period=None, response=None, target=None, log_init=None
        )


class Data(NamedTuple):
    design: Design
    y: Any  # less its level
    level: Any  # an offset that was taken off before y was narrowed
    loss: Any = None
    at: Any = None
    max_gap: Any = None
    fill_value: Any = None
    bounds: Any = None  # less the level
    asked: Any = None  # the key of some draws, or the level of a band
    at_remainder: Any = None  # what narrowing took off each of `at`, if the design has a remainder


class Square(NamedTuple):
    """A result whose last two axes both run along the points."""

    matrix: Any


class Settled(NamedTuple):
    """What has to be found before a fit is one solve, and how the search for it ended."""

    log_lam: Any
    status: Any
    evaluations: Any
    weights: Any = None  # if a loss has changed them
    inflation: Any = None

    def applied_to(self, data: Data) -> Data:
        design = data.design.at_lam(self.log_lam)._replace(inflation=self.inflation)
        if self.weights is not None:
            design = design._replace(weights=self.weights)
        return data._replace(design=design, loss=None)

    def after(self, earlier: "Settled") -> "Settled":
        """With the worse of the two statuses, and the evaluations of both."""
        status = namespace(self.status).maximum(self.status, earlier.status)
        return self._replace(status=status, evaluations=self.evaluations + earlier.evaluations)
