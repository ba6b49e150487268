"""A fit as the compiled code gets it: the `Model` is static, and the `Design` holds the numbers."""

import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxspline._status import Fault, is_fault

MAX_DEGREE = 15  # compile time grows with the cube of the degree

Criterion = Literal["gcv", "cv", "reml", "mse"]
Extrapolation = Literal["natural", "polynomial", "nan"]
Method = Literal["auto", "sequential", "parallel", "fused"]
Shape = Literal["increasing", "decreasing", "convex", "concave"]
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
    def __hash__(self) -> int: ...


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


class Output(NamedTuple):
    """What `smooth` is to return."""

    nu: int = 0
    extrapolate: str = "natural"


class Design(NamedTuple):
    """Everything but y. At most one of `log_lam`, `period` and `df` is given.

    A field is a NumPy array, a JAX array, or None if it does not apply. The comments give its shape
    for one series, if it is not a scalar. In a batch, the batch's axes come before that shape, with
    a length of 1 where the series share the value.
    """

    x: Any  # (sites,), measured from its origin
    weights: Any = None  # (sites,)
    roughness: Any = None  # (sites - 1,)
    cycle: Any = None
    pin_x: Any = None  # (pins,)
    pin_values: Any = None  # (pins,)
    log_lam: Any = None
    period: Any = None
    response: Any = None
    df: Any = None
    noise_variance: Any = None  # for the criterion "mse"
    log_init: Any = None
    gamma: Any = None
    inflation: Any = None  # of the noise variance, after a robust loss
    x_rounding: Any = None  # how far x may have been rounded before it was folded on the host
    fold_rounding: Any = None  # the same after `with_all_sites` has folded it
    remainder: Any = None  # (sites,): what narrowing took off x, if that would change the steps
    bounds: Any = None  # a pair, less the level; only in a `Spline`, whose bands stay within them

    def at_lam(self, log_lam: Array) -> "Design":
        """With this lam, and without what served only to find one."""
        return self._replace(
            log_lam=log_lam, period=None, response=None, df=None, noise_variance=None, log_init=None
        )


class Influence(enum.Enum):
    """How a field of the design acts on the fit, which decides how it can be differentiated."""

    MOVES_SITES = enum.auto()
    LINEAR = enum.auto()  # as with y, one more solve gives the derivative


# A field that is left out here is differentiated through the sweeps, which is always right.
INFLUENCES = Design(
    x=Influence.MOVES_SITES,
    cycle=Influence.MOVES_SITES,
    weights=Influence.LINEAR,
    log_lam=Influence.LINEAR,
    period=Influence.LINEAR,
    response=Influence.LINEAR,
)


class Data(NamedTuple):
    """All the numbers of a call. Its arrays are laid out as those of the design are."""

    design: Design
    y: Any  # (sites,), less its level
    level: Any  # an offset that was taken off before y was narrowed
    loss: Any = None  # a `Loss`, whose fields are arrays
    at: Any = None  # (points,)
    max_gap: Any = None
    fill_value: Any = None
    bounds: Any = None  # a pair, less the level
    asked: Any = None  # the seed of some draws, or the coverage of a band
    at_remainder: Any = None  # (points,): what narrowing took off `at`, if it took some off x
    at_weights: Any = None  # (points,): of the new observations that a band is to hold


class Square(NamedTuple):
    """A result whose last two axes both run along the points."""

    matrix: Array


class Settled(NamedTuple):
    """What has to be found before a fit is one solve, and how the search for it ended."""

    log_lam: Array
    status: Array  # a `Status` or a `Fault`
    evaluations: Array
    weights: Array | None = None  # (sites,), if a loss has changed them
    inflation: Array | None = None
    most_df: Array | None = None  # that the series could have, if a df was stated

    def applied_to(self, data: Data) -> Data:
        design = data.design.at_lam(self.log_lam)._replace(inflation=self.inflation)
        if self.weights is not None:
            design = design._replace(weights=self.weights)
        return data._replace(design=design, loss=None)

    def after(self, earlier: "Settled") -> "Settled":
        """With the worse of the two statuses, and the evaluations of both."""
        return self._replace(
            status=jnp.maximum(self.status, earlier.status),
            evaluations=self.evaluations + earlier.evaluations,
            most_df=earlier.most_df,
        )

    def checked(self, checks: dict[Fault, Array]) -> "Settled":
        """A series that fails a check gets a lam of NaN, and that fault unless it has one."""
        log_lam = self.log_lam
        status = self.status
        for fault, passes in checks.items():
            log_lam = jnp.where(passes, log_lam, log_lam.dtype.type(jnp.nan))
            status = jnp.where(passes | is_fault(status), status, fault.value)
        return self._replace(log_lam=log_lam, status=status)
