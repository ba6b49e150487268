"""What every kind of fit obeys on every kind of series. A new option is one line in `OPTIONS`."""

import warnings
from collections import Counter
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d

import jaxspline as js
from tests.laws.battery import LENGTH, battery

KINDS, BATCH = battery(seed=0, each=8)
SEEN = ~np.isnan(BATCH.y)
SITES = np.array([len(set(x[seen])) for x, seen in zip(BATCH.x, SEEN, strict=True)])
PERIOD = np.maximum(10, 4 * LENGTH / np.maximum(SITES, 1))

OPTIONS = {
    "gcv": {},
    "reml": {"criterion": "reml"},
    "period": {"period": PERIOD},
    "quintic": {"period": PERIOD, "degree": 5},
    "cycle": {"period": PERIOD, "cycle": LENGTH},
    "huber": {"loss": "huber"},
    "bisquare": {"loss": "bisquare"},
    "bisquare at a period": {"period": PERIOD, "loss": "bisquare"},
    "expectile": {"period": PERIOD, "loss": js.Expectile(0.9)},
    "baseline": {"period": PERIOD, "loss": "baseline"},
    "increasing": {"period": PERIOD, "shape": "increasing"},
    "convex": {"period": PERIOD, "shape": "convex"},
    "floor": {"period": PERIOD, "bounds": (0.0, None)},
    "floor on a cycle": {"period": PERIOD, "bounds": (0.0, None), "cycle": LENGTH},
    "huber increasing": {"period": PERIOD, "loss": "huber", "shape": "increasing"},
}

LEVEL = np.ma.median(np.ma.masked_invalid(BATCH.y), axis=1, keepdims=True).filled(0)
SPREAD = np.quantile(np.nan_to_num(abs(BATCH.y - LEVEL)), 0.9, axis=1, keepdims=True)
NOISE = BATCH.noise[:, None]
QUICKLY = {"xla_backend_optimization_level": 0}  # halves the time to compile a gradient


def fit(x, y, dtype, options):
    """A plain call, which must not raise. It warns of the empty series."""
    with jax.enable_x64(dtype is float), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return js.fit(x.astype(dtype), y.astype(dtype), **options)


def is_valid(spline):
    return np.isin(spline.status, [js.Status.OK, js.Status.AT_BOUND])


class Wide(NamedTuple):
    """What the laws read off a fit in float64, in the order of the batch."""

    fitted: np.ndarray
    residuals: np.ndarray
    valid: np.ndarray


def fit_backwards(x, y, options):
    """In float64, with the points of each row given last to first.

    The batch then needs sorting, as its mirror image does, whose NaN come first. So the two share
    their programs. Each call takes every other row, since a larger one compiles a second kernel.
    """
    wide = Wide(np.empty(y.shape), np.empty(y.shape), np.empty(len(y), bool))
    for rows in (slice(0, None, 2), slice(1, None, 2)):
        own = {"period": options["period"][rows]} if "period" in options else {}
        spline = fit(x[rows, ::-1], y[rows, ::-1], float, options | own)
        wide.fitted[rows, ::-1] = spline.fitted
        wide.residuals[rows, ::-1] = spline.residuals
        wide.valid[rows] = is_valid(spline)
    return wide


def rms(errors):
    return np.sqrt(np.nansum(errors**2, axis=1) / np.maximum(np.isfinite(errors).sum(axis=1), 1))


def violation(values, options):
    """How far each observed value is from obeying the shape or the bound."""
    values = np.where(SEEN, values, np.nan)
    if options.get("shape") == "increasing":
        return np.fmax.accumulate(values, axis=1) - values
    if options.get("shape") == "convex":
        return np.array([above_chord(x, row) for x, row in zip(BATCH.x, values, strict=True)])
    return -values if "bounds" in options else np.zeros_like(values)


def above_chord(x, values):
    """Of each value, over the line between its neighbours. Near ties are passed over."""
    known = np.flatnonzero(~np.isnan(values))
    known = known[np.diff(x[known], prepend=-1) > 0.1]
    heights = np.zeros(LENGTH)
    for left, middle, right in zip(known, known[1:], known[2:], strict=False):
        ends = [left, right]
        heights[middle] = values[middle] - np.interp(x[middle], x[ends], values[ends])
    return heights


class Trial:
    """One option, fitted to the batch. Each law returns the rows that break it."""

    def __init__(self, options):
        self.options = options
        self.narrow = fit(BATCH.x, BATCH.y, np.float32, options)
        self.wide = fit_backwards(BATCH.x, BATCH.y, options)
        self.fitted, self.valid = np.asarray(self.narrow.fitted), is_valid(self.narrow)

        # A tall value excuses rounding only in its own neighbourhood.
        size = np.nan_to_num(abs(self.wide.fitted - LEVEL))
        self.rounding = 1e-3 * (SPREAD + maximum_filter1d(size, 21)) + 1e-6 * abs(LEVEL)

        can_obey = ~(violation(BATCH.truth, options) > 1e-4 * SPREAD).any(axis=1)
        self.is_clean = self.valid & can_obey & ~np.isnan(BATCH.truth[:, 0]) & ~BATCH.has_outlier
        loss = options.get("loss")
        self.is_one_sided = loss == "baseline" or isinstance(loss, js.Expectile)

    def differs_from_float64(self, values):
        error = abs(values - self.wide.fitted)
        allowed = self.rounding + NOISE / 2
        if not {"loss", "period"} & set(self.options):  # a criterion takes an outlier for noise
            allowed = allowed + 0.02 * rms(self.wide.residuals)[:, None]
        return self.wide.valid & (SEEN & ~(error <= allowed)).any(axis=1)

    def a_series_with_enough_points_gets_a_fit(self):
        may_be_imprecise = BATCH.has_outlier & ("loss" not in self.options)
        return (SITES >= 5) & ~self.valid & ~may_be_imprecise

    def an_empty_series_says_so(self):
        return (SITES == 0) & (np.asarray(self.narrow.status) != js.Status.TOO_FEW_POINTS)

    def values_and_errors_are_finite(self):
        with jax.enable_x64(False):
            error = np.asarray(self.narrow.std(LENGTH / 2))
        interpolates = np.asarray(self.narrow.df) > SEEN.sum(axis=1) - 0.5
        has_values = (np.isfinite(self.fitted) | np.isnan(BATCH.x)).all(axis=1)
        return self.valid & ~(has_values & (np.isfinite(error) | interpolates))

    def the_extremes_enclose_the_curve_and_its_mean(self):
        with jax.enable_x64(False):
            lowest, highest = np.asarray(self.narrow.min()), np.asarray(self.narrow.max())
            at_peak = np.asarray(self.narrow(self.narrow.argmax()[:, None]))[:, 0]
            area = np.asarray(self.narrow.integrate())
            first, last = np.asarray(self.narrow.domain)
        slack = self.rounding.max(axis=1)
        is_kept = np.asarray(self.narrow.weights) > 0  # an end that a loss rejects is outside
        low = np.min(self.fitted, axis=1, where=is_kept, initial=np.inf)
        high = np.max(self.fitted, axis=1, where=is_kept, initial=-np.inf)
        encloses = (lowest <= low + slack) & (high - slack <= highest)
        encloses &= abs(highest - at_peak) <= slack
        span = last - first
        encloses &= ((lowest - slack) * span <= area) & (area <= (highest + slack) * span)
        return np.where(SITES == 0, ~np.isnan(highest) | ~np.isnan(area), self.valid & ~encloses)

    def gradients_are_finite(self):
        def total(y):
            return js.smooth(np.float32(BATCH.x), y, fill_value=0.0, **self.options).sum()

        with jax.enable_x64(False):
            gradient = jax.jit(jax.grad(total), compiler_options=QUICKLY)(np.float32(BATCH.y))
        return self.valid & ~np.isfinite(gradient).all(axis=1)

    def float32_agrees_with_float64(self):
        return self.valid & self.differs_from_float64(self.fitted)

    def a_mirror_and_a_unit_change_nothing_else(self):
        unit = -5 if self.options.get("shape") == "increasing" else 5
        mirrored = fit_backwards(LENGTH - BATCH.x, unit * BATCH.y, self.options)
        return mirrored.valid & self.differs_from_float64(mirrored.fitted / unit)

    def a_shape_or_a_bound_holds(self):
        allowed = self.rounding + NOISE / 100
        return self.valid & (violation(self.fitted, self.options) > allowed).any(axis=1)

    def a_clean_curve_is_followed(self):
        kept = {name: self.options[name] for name in ("degree", "cycle") if name in self.options}
        plain = fit_backwards(BATCH.x, BATCH.y, {"period": PERIOD, **kept})
        plain_error = rms(plain.fitted - BATCH.truth)
        allowed = 2 * plain_error + 0.01 * SPREAD[:, 0] + self.rounding[:, 0]
        if self.is_one_sided:  # it aims at an edge of the noise
            allowed += 2 * (plain_error + BATCH.noise)
        return self.is_clean & ~(rms(self.fitted - BATCH.truth) <= allowed)

    def the_noise_is_not_understated(self):
        is_understated = np.asarray(self.narrow.noise_variance, float) < (BATCH.noise / 3) ** 2
        return self.is_clean & is_understated & (not self.is_one_sided)

    def a_robust_fit_ignores_one_outlier(self):
        is_robust = self.options.get("loss") in ("huber", "bisquare")
        can_obey = ~(violation(BATCH.truth, self.options) > 0).any(axis=1)
        is_drawn = (abs(self.fitted - BATCH.truth) > 1).any(axis=1)
        return is_robust & self.valid & BATCH.has_outlier & can_obey & is_drawn


# How many rows may break each law. A criterion or a loss can have two minima that are nearly as
# good, and then rounding picks one; and GCV now and then interpolates a short series.
LAWS = {
    Trial.a_series_with_enough_points_gets_a_fit: 2,
    Trial.an_empty_series_says_so: 0,
    Trial.values_and_errors_are_finite: 0,
    Trial.the_extremes_enclose_the_curve_and_its_mean: 0,
    Trial.gradients_are_finite: 0,
    Trial.float32_agrees_with_float64: 1,
    Trial.a_mirror_and_a_unit_change_nothing_else: 1,
    Trial.a_shape_or_a_bound_holds: 0,
    Trial.a_clean_curve_is_followed: 1,
    Trial.the_noise_is_not_understated: 1,
    Trial.a_robust_fit_ignores_one_outlier: 0,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_the_laws_hold(name):
    trial = Trial(OPTIONS[name])
    breaches = {law: Counter(KINDS[law(trial)].tolist()) for law in LAWS}
    broken = {law.__name__: kinds for law, kinds in breaches.items() if kinds.total() > LAWS[law]}
    assert not broken
