"""The result of fitting an additive model."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspline._additive import stages
from jaxspline._additive.errors import Question
from jaxspline._additive.families import FAMILIES, Family
from jaxspline._additive.formula import Formula, Inputs
from jaxspline._gam import running, summary
from jaxspline._gam.encoding import column
from jaxspline._gam.fitted_term import FittedTerm
from jaxspline._host.run import to_host
from jaxspline._inputs import arrays, readers
from jaxspline._inputs.arrays import AnyArray, namespace, on_host, to_device, transfers_allowed
from jaxspline._inputs.frame import Points
from jaxspline._inputs.layout import for_each_series
from jaxspline._model import Design
from jaxspline._status import Status, tally
from jaxspline._stored import keys, pickles


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class AdditiveModel:
    """A batch of fitted additive models, as `gam.fit` returns it. A frozen pytree.

    Each attribute has one value for each series, and every leaf has the batch axes first.
    `model[index]` picks series, and `print(model)` gives a table of the terms.

    Attributes:
        df: The degrees of freedom: the trace of the working model's hat matrix.
        dispersion: 1 for Poisson, binomial and negative binomial data, and otherwise Pearson's
            statistic over n - df.
        deviance: The weighted deviance; for Gaussian data, the weighted sum of squared residuals.
        status: A `Status`, as an integer.
        rounds: How many rounds the iteration took; 0 for Gaussian data at stated lams.
        family: The family's name.
    """

    df: Array
    dispersion: Array
    deviance: Array
    status: Array
    rounds: Array
    _link: Array
    _residuals: Array
    _working_weights: Array  # over the heaviest
    _log_heaviest: Array
    _noise: Array  # the standard deviation of a row of that weight, on the link's scale
    _residual_df: Array
    _constant: Array  # the intercept, with each covariate at its origin
    _theta: Array | None
    _terms: tuple[FittedTerm, ...]  # the first smooth, and then those of the border
    family: str = field(metadata={"static": True})
    _names: tuple[Hashable, ...] = field(metadata={"static": True})  # in the caller's order
    _has_offset: bool = field(metadata={"static": True})
    _offset_name: str | None = field(metadata={"static": True})
    # The limit on threads is no field, since models that differ only in it must have one structure.
    _workers: ClassVar[int | None] = None

    @property
    @transfers_allowed
    def linear_predictor(self) -> Array:
        """The link of the mean, with the offset in it, shaped and ordered like y."""
        return self._like_y(on_host(self._link))

    @property
    @transfers_allowed
    def fitted(self) -> Array:
        """The mean, shaped and ordered like y. A missing y is filled in, if its row is complete."""
        return self._like_y(self._mean(on_host(self._link)))

    @property
    @transfers_allowed
    def residuals(self) -> Array:
        """y less the mean, shaped and ordered like y."""
        return self._like_y(on_host(self._residuals))

    @property
    @transfers_allowed
    def intercept(self) -> Array:
        """The linear predictor, less the offset and all the terms."""
        intercept = on_host(self._constant)
        for term in self._terms:
            if term.encoding.kind == "linear":
                intercept = intercept - on_host(term.coefficients)[..., 0] * term.origin
        return to_device(intercept)

    @property
    @transfers_allowed
    def theta(self) -> Array:
        """That of the negative binomial; NaN for any other family."""
        if self._theta is None:
            return to_device(np.full(self.df.shape, np.nan, self.df.dtype))
        return self._theta

    @property
    def lam(self) -> dict[Hashable, Array]:
        """For each smooth, the weight of its penalty, in the units of its variable."""
        return {name: term.lam for name, term in self._by_name.items() if term.curve is not None}

    @property
    def log_lam(self) -> dict[Hashable, Array]:
        """Its logarithm, which stays finite where `lam` overflows float32."""
        smooths = self._by_name.items()
        return {name: term.log_lam for name, term in smooths if term.curve is not None}

    @property
    def term_df(self) -> dict[Hashable, Array]:
        """For each term, its share of the df. They add up to df - 1."""
        return {name: term.df for name, term in self._by_name.items()}

    @property
    def coefficients(self) -> dict[Hashable, Array]:
        """For each term but the smooths. A `Categorical` has a last axis over its later levels."""
        return self._of_columns("coefficients")

    @property
    def coefficient_std(self) -> dict[Hashable, Array]:
        """The Bayesian standard errors of the `coefficients`. They take each lam as known."""
        return self._of_columns("errors")

    @property
    def levels(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """For each `Categorical`, its levels. The first is the reference, with no coefficient."""
        encodings = (term.encoding for term in self._by_name.values())
        return {each.name: each.levels for each in encodings if each.kind == "levels"}

    @transfers_allowed
    def predict(self, data: Any, *, link: bool = False, offset: ArrayLike | None = None) -> Array:
        """The mean at new rows. It is NaN at a row with a missing value.

        Args:
            data: Each variable as one value, with shape `(k,)`, or with y's rank and k rows.
            link: Give the linear predictor instead.
            offset: By default, the one that the fit named, read from `data`. If the fit had an
                array, give one here too, or 0 to leave it out.
        """
        points, predictor = self._predictor(data, offset)
        is_link = readers.read_flag(link, "link")
        return to_device(points[0].shaped(predictor if is_link else self._mean(predictor)))

    @transfers_allowed
    def std(self, data: Any, *, link: bool = False, offset: ArrayLike | None = None) -> Array:
        """The Bayesian standard error of `predict`, which has the same arguments.

        It takes each lam as known. On the scale of the mean it is the link's error times the slope
        of the mean. A call sweeps the data, so ask for all rows at once.
        """
        points, predictor = self._predictor(data, offset)
        errors = self._standard_errors([each.local for each in points], is_whole=True)
        xp = namespace(predictor, errors)
        is_known = ~xp.isnan(predictor) & ~xp.isnan(errors)
        errors = xp.where(is_known, errors, 0)
        if not readers.read_flag(link, "link"):
            with np.errstate(over="ignore"):
                errors = errors * self._family.slope_of_mean(xp.where(is_known, predictor, 0))
        return to_device(points[0].shaped(xp.where(is_known, errors, np.nan)))

    @transfers_allowed
    def band(
        self,
        data: Any,
        level: ArrayLike = 0.95,
        *,
        link: bool = False,
        offset: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """The lower and the upper edge of a pointwise band around `predict`.

        It is made on the link's scale, so it keeps within the range of the mean. If the dispersion
        is estimated it uses Student's t. `level` is one coverage, or one for each series.
        """
        is_link = readers.read_flag(link, "link")
        factor = self._critical_values(level)
        points, predictor = self._predictor(data, offset)
        errors = self._standard_errors([each.local for each in points], is_whole=True)
        edges = [predictor + sign * factor[..., None] * errors for sign in (-1, 1)]
        lower, upper = (points[0].shaped(edge if is_link else self._mean(edge)) for edge in edges)
        return to_device((lower, upper))

    @transfers_allowed
    def term(self, name: Hashable, values: ArrayLike, nu: int = 0) -> Array:
        """One term, or its derivative `nu`, on the link's scale, at these values of its variable.

        The intercept, the offset and all the terms add up to the linear predictor.
        """
        term = self._term(name)
        points = term.encoding.points(values, self.df.shape)
        nu = readers.whole_number(nu, "nu")
        return to_device(points.shaped(self._term_at(term, points, nu)))

    @transfers_allowed
    def term_std(self, name: Hashable, values: ArrayLike, nu: int = 0) -> Array:
        """The Bayesian standard error of `term`, or of its slope. It leaves out the intercept's."""
        term = self._term(name)
        points = term.encoding.points(values, self.df.shape)
        nu = readers.whole_number(nu, "nu")
        return to_device(points.shaped(self._term_std(term, points, nu)))

    def _term_at(self, term: FittedTerm, points: Points, nu: int) -> AnyArray:
        if term.curve is None:
            return term.combined(term.coefficients, _column(term, points, nu))
        return term.at(points, min(nu, 4))  # every higher derivative of a cubic is 0 too

    def _term_std(self, term: FittedTerm, points: Points, nu: int) -> AnyArray:
        if term.curve is None:
            values = _column(term, points, nu)
            return term.combined(term.errors, namespace(values).abs(values))
        if nu > 1:
            raise ValueError(f"only a smooth and its slope have a standard error, not nu={nu}")
        asked = [points.local if each is term else None for each in self._terms]
        return self._standard_errors(asked, is_whole=False, nu=nu)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _by_name(self) -> dict[Hashable, FittedTerm]:
        terms = {term.encoding.name: term for term in self._terms}
        return {name: terms[name] for name in self._names}

    def _term(self, name: Hashable) -> FittedTerm:
        if name not in self._names:
            raise ValueError(f"the model has no term {name!r}; it has {list(self._names)}")
        return self._by_name[name]

    @transfers_allowed
    def _of_columns(self, attribute: str) -> dict[Hashable, Array]:
        found = {}
        for name, term in self._by_name.items():
            if term.curve is None:
                values = getattr(term, attribute)
                is_single = term.encoding.kind != "levels"
                found[name] = to_device(on_host(values)[..., 0]) if is_single else values
        return found

    def _like_y(self, array: AnyArray) -> Array:
        axis = self._terms[0].encoding.frame.site_axis(array.ndim)
        return to_device(arrays.move_axis(array, -1, axis))

    def _mean(self, link: AnyArray) -> AnyArray:
        """NaN is kept out of the arithmetic, because from there it would reach a gradient."""
        xp = namespace(link)
        is_missing = xp.isnan(link)
        with np.errstate(over="ignore"):
            return xp.where(is_missing, link, self._family.mean(xp.where(is_missing, 0, link)))

    def _predictor(self, data: object, offset: object) -> tuple[list[Points], AnyArray]:
        """The points of each term, all of one shape; and the linear predictor there."""
        batch = self.df.shape
        encodings = [term.encoding for term in self._terms]
        named = [
            (each.variable, each.points(column(data, each.variable), batch)) for each in encodings
        ]
        if offset is None and self._has_offset and self._offset_name is None:
            raise ValueError("the fit had an offset; give one for the new rows too, or offset=0")
        offset = self._offset_name if offset is None else offset
        if offset is not None:
            given = column(data, offset) if isinstance(offset, str) else offset
            values = arrays.cast(
                arrays.as_array(given, "offset", is_y=False), self.df.dtype, "offset"
            )
            named.append(("offset", encodings[0].frame.laid_out(values, "offset", batch)))

        points = _of_one_shape(named)
        predictor = on_host(self._constant)[..., None]
        for term, own in zip(self._terms, points, strict=False):
            predictor = predictor + term.at(own)
        if offset is not None:
            predictor = predictor + points.pop().local
        return points, predictor

    def _standard_errors(self, points: list[Any], is_whole: bool, nu: int = 0) -> AnyArray:
        smooths = [term for term in self._terms if term.curve is not None]
        log_lams = [on_host(term.log_lam) for term in smooths]
        log_heaviest = on_host(self._log_heaviest)
        xp = namespace(*log_lams, log_heaviest)
        question = Question(
            log_lams=xp.stack(log_lams, axis=-1) - log_heaviest[..., None],
            noise=on_host(self._noise),
            is_sound=on_host(self.status) <= Status.AT_BOUND.value,
            points=tuple(points),
        )
        first, *others = jax.tree.map(on_host, [term.variable for term in self._terms])
        others = [each._replace(values=arrays.shared_once(each.values)) for each in others]
        weights = on_host(self._working_weights)
        design = Design(
            arrays.shared_once(first.values), weights, None, first.cycle, x_rounding=first.rounding
        )
        inputs = Inputs(design, np.zeros(weights.shape, weights.dtype), tuple(others))
        # With its working weights, every model is a Gaussian one. So all families share a program.
        blocks = tuple(term.encoding.block for term in self._terms[1:])
        formula = Formula("gaussian", blocks, first.cycle is not None, ("lam",) * len(smooths))
        inquiry = stages.Inquiry(inputs, question)
        return running.standard_errors(formula, is_whole, nu, inquiry, self._workers)

    def _critical_values(self, level: ArrayLike) -> AnyArray:
        """(*batch,): how many standard errors wide half a band is."""
        coverage = for_each_series(arrays.as_floats(level, "level"), "level", self.df.shape)
        rule = "level must lie strictly in (0, 1)"
        arrays.refuse(coverage, lambda v: ~((v > 0) & (v < 1)), rule)
        asked = coverage.astype(self.df.dtype), on_host(self._residual_df)
        factors = stages.critical_values(self._family.has_dispersion, asked)
        return to_host(factors) if arrays.is_on_host(asked) else factors

    @transfers_allowed
    def __getitem__(self, index: Any) -> "AdditiveModel":
        if not self.df.shape and index not in ((), ..., None):
            raise IndexError("this model is of a single series, so it has no batch to index")
        return arrays.series_at(self, self.df.shape, index)._with_workers(self._workers)

    def __iter__(self) -> Iterator["AdditiveModel"]:
        if not self.df.shape:
            raise TypeError("this model is of a single series, so it cannot be iterated")
        return (self[row] for row in range(len(self.df)))

    def _with_workers(self, workers: int | None) -> "AdditiveModel":
        """For a model that has just been made, and that nobody else holds yet."""
        vars(self)["_workers"] = workers
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = keys.ADDITIVE_MODEL.stored(self)
        state["terms"] = [term.stored() for term in self._terms]
        return pickles.packed(state | {"workers": self._workers})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.on_device(pickles.unpacked(state))
        state["terms"] = tuple(map(FittedTerm.from_stored, state["terms"]))
        vars(self).update(keys.ADDITIVE_MODEL.fields(state), _workers=state["workers"])

    def __repr__(self) -> str:
        parts = [f"family={self.family!r}", f"terms={list(self._names)}"]
        if getattr(self.df, "shape", ()):
            parts.append(f"batch={self.df.shape}")
        if self._is_concrete:
            parts.append(f"status={tally(self.status)}")
        return f"AdditiveModel({', '.join(parts)})"

    def __str__(self) -> str:
        if not self._is_concrete:
            return repr(self)
        totals: dict[str, AnyArray] = {
            "rows": (np.asarray(self._working_weights) > 0).sum(axis=-1),
            "df": self.df,
            "deviance": self.deviance,
            "dispersion": self.dispersion,
        }
        if self._theta is not None:
            totals["theta"] = self._theta
        terms = list(self._by_name.values())
        return summary.table(self.family, self.status, totals, self.intercept, terms)

    @property
    def _is_concrete(self) -> bool:
        leaves = self.status, self.df
        return not arrays.is_traced(self) and all(
            getattr(a, "is_fully_addressable", False) for a in leaves
        )


def _column(term: FittedTerm, points: Points, nu: int) -> AnyArray:
    """The column of a term that is no smooth, or its derivative. A covariate counts from 0."""
    values = term.column(points)
    if term.encoding.kind == "levels" and nu:
        raise ValueError(f"the term {term.encoding.name!r} is categorical, so it has no slope")
    is_linear = term.encoding.kind == "linear"
    if nu:  # this keeps NaN where a value is missing
        return 0 * values + int(is_linear and nu == 1)
    return values + term.origin[..., None] if is_linear else values


def _of_one_shape(named: list[tuple[Hashable, Points]]) -> list[Points]:
    """A variable that was given as one value is repeated at every row."""
    name, model = next((pair for pair in named if pair[1].shape != ()), named[0])
    count = model.local.shape[-1]
    for other, points in named:
        if points.shape != () and (points.local.shape[-1], points.shape) != (count, model.shape):
            raise ValueError(
                f"the new rows differ in number or in shape: {name!r} has {count}, and {other!r} "
                f"has {points.local.shape[-1]}"
            )

    def repeated(values: AnyArray) -> AnyArray:
        return namespace(values).broadcast_to(values, (*values.shape[:-1], count))

    return [model._replace(local=repeated(points.local)) for _, points in named]


AdditiveModel.__module__ = "jaxspline.gam"  # so that a pickle names the class where it will stay
