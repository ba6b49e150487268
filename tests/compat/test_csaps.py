import copy
import inspect

import csaps as original
import jax
import numpy as np
import pytest
from scipy.interpolate import NdPPoly, PPoly

from jaxspline.compat import csaps as ours
from tests.support import error, golden, wiggle


def arguments(case):
    inputs = case["inputs"]
    return (inputs["x"], inputs["y"]), {"weights": inputs["weights"], **case["args"]}


@golden(
    "csaps",
    lambda case: case["group"] != "error",
    slow=lambda case: "grid" in case["id"],
)
def test_recorded_cases(case):
    positional, named = arguments(case)
    spline, outputs = ours.csaps(*positional, **named), case["outputs"]
    tolerance = 1e-7 if case["id"] == "n200_p0" else 1e-10
    assert error(spline.smooth, outputs["smooth"]) < 1e-13
    assert error(spline(positional[0]), outputs["fitted"]) < tolerance
    if "coeffs" in outputs:
        assert error(spline.spline.coeffs, outputs["coeffs"]) < tolerance
    for nu, expected in zip(outputs.get("nu", range(3)), outputs["values"], strict=True):
        assert error(spline(outputs["xi"], nu), expected) < tolerance


@golden("csaps", lambda case: case["id"] in ("err_one_point", "err_length", "err_smooth_above_1"))
def test_errors_are_refused(case):
    positional, named = arguments(case)
    with pytest.raises(ValueError, match=r"at least 2 sites|\[0, 1\]"):
        ours.csaps(*positional, **named)


def test_a_noisy_sine_equals_csaps_at_every_p():
    """The second experiment of dplR's vignette."""
    x = np.arange(1.0, 101)
    y = 5 * np.sin(x / 8) + np.random.default_rng(0).normal(size=100)
    for p in np.linspace(0, 1, 101):
        assert error(ours.csaps(x, y, x, smooth=p), original.csaps(x, y, x, smooth=p)) < 1e-9


@pytest.mark.parametrize("normalized", [False, True])
def test_it_takes_what_matlab_takes(normalized):
    x, y = wiggle(20)
    shuffle = np.random.default_rng(0).permutation(22)
    messy = [np.r_[a, extra][shuffle] for a, extra in ((x, [x[3], 0.33]), (y, [y[3] + 2, 9]))]
    weights = np.r_[np.ones(21), 0][shuffle]
    values, p = ours.csaps(*messy, x, weights=weights, smooth=np.nan, normalizedsmooth=normalized)
    tied = np.arange(20) == 3
    expected = original.csaps(x, y + tied, x, weights=1.0 + tied, normalizedsmooth=normalized)
    assert p == pytest.approx(expected.smooth, rel=1e-13)
    assert error(values, expected.values) < 1e-11


def test_the_spline_object_behaves_like_the_original():
    x, y = wiggle(20)
    data, t = np.stack([y, y**2], axis=1), np.array([[-0.3, 0.2], [0.9, 1.4]])
    mine, theirs = (m.CubicSmoothingSpline(x, data, smooth=0.99, axis=0) for m in (ours, original))
    for extrapolate in (None, False, "periodic"):
        np.testing.assert_allclose(mine(t, 1, extrapolate), theirs(t, 1, extrapolate), rtol=1e-9)
    for name in ("shape", "ndim", "order", "pieces", "axis"):
        assert getattr(mine.spline, name) == getattr(theirs.spline, name)
    assert error(mine.spline.breaks, theirs.spline.breaks) == 0
    assert error(mine.spline.antiderivative()(t), theirs.spline.antiderivative()(t)) < 1e-10
    assert error(mine.spline.integrate(0, 1), theirs.spline.integrate(0, 1)) < 1e-10


@pytest.mark.slow
def test_it_is_differentiable_in_everything():
    x, y = wiggle(20)

    def value(x, y, p):
        return ours.CubicSmoothingSpline(x, y, smooth=p, normalizedsmooth=True)(0.37)

    point, direction = (x, y, 0.6), (np.sin(9 * x) / 50, np.cos(9 * x), 0.3)
    ahead, behind = (
        value(*(a + step * b for a, b in zip(point, direction, strict=True)))
        for step in (1e-6, -1e-6)
    )
    gradients = jax.jit(jax.grad(value, (0, 1, 2)))(*point)
    slope = sum(np.vdot(a, b) for a, b in zip(gradients, direction, strict=True))
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


SIX = np.arange(6.0), np.array([0.0, 2, 1, 3, 2, 5])
GRID = [SIX[0], SIX[0][:4] ** 1.5], np.outer(SIX[1], SIX[1][:4] + 1)


def test_every_name_exists_and_takes_the_same_arguments():
    assert set(ours.__all__) == set(original.__all__)
    for name in ("csaps", "CubicSmoothingSpline", "NdGridCubicSmoothingSpline"):
        mine, theirs = (inspect.signature(getattr(m, name)).parameters for m in (ours, original))
        assert [(p.name, p.kind, p.default) for p in mine.values()] == [
            (p.name, p.kind, p.default) for p in theirs.values()
        ]
    for name in filter(lambda name: not name.endswith("DataType"), original.__all__):
        public = {k for k in dir(getattr(original, name)) if not k.startswith("_")}
        assert public <= set(dir(getattr(ours, name))), name
    for data, scipy_class in ((SIX, PPoly), (GRID, NdPPoly)):
        fitted = ours.csaps(*data)
        assert isinstance(fitted, ours.ISmoothingSpline)
        assert isinstance(fitted.spline, ours.ISplinePPForm)
        assert isinstance(fitted.spline, scipy_class)


def assert_same(mine, theirs):
    """Forms are compared in every public attribute, and by their values."""
    if isinstance(theirs, tuple):
        for pair in zip(mine, theirs, strict=True):
            assert_same(*pair)
    elif isinstance(theirs, original.ISplinePPForm):
        assert type(mine).__name__ == type(theirs).__name__
        for name in dir(theirs):
            if not name.startswith("_") and not callable(getattr(theirs, name)):
                assert_same(getattr(mine, name), getattr(theirs, name))
        t = np.array([-1.0, 0.4, 3.3, 9.0])
        t = t if isinstance(theirs, PPoly) else [t, t[1:]][: theirs.ndim]
        assert_same(mine(t), theirs(t))
    elif isinstance(theirs, str):
        assert mine == theirs
    else:
        np.testing.assert_allclose(np.array(mine, float), np.array(theirs, float), atol=1e-11)


def changed(form, **attributes):
    for name, value in attributes.items():
        setattr(form, name, value)
    return form


def extended(form):
    form.extend(np.ones((2, 1)), np.array([7.0]))
    return form


def doubled(form):
    form.c *= 2
    return form


@pytest.mark.parametrize(
    ("data", "use"),
    [
        *(
            (SIX, use)
            for use in [
                lambda s: (s, s.derivative(), s.antiderivative(2), s.integrate(-1, 4)),
                lambda s: (s.roots(), s.solve(2.0), s.solve(9.0, extrapolate=False)),
                lambda s: changed(s, extrapolate=False),
                lambda s: changed(s, extrapolate="periodic"),
                lambda s: (type(s)(s.c, s.x), type(s).construct_fast(s.c, s.x, False)),
                lambda s: type(s).from_spline((np.r_[0, 0, 1, 2, 2.0], np.r_[1, 3, 2.0, 0, 0], 1)),
                extended,
                doubled,
                copy.deepcopy,
            ]
        ),
        *(
            (GRID, use)
            for use in [
                lambda s: (s, s.derivative((1, 0)), s.antiderivative((0, 1)), type(s)(s.c, s.x)),
                lambda s: (s.integrate_1d(0, 2, 1), s.integrate([(0, 1), (1, 3)])),
                doubled,
            ]
        ),
    ],
)
def test_every_attribute_and_method_of_a_form(data, use):
    assert_same(*(use(module.csaps(*data, smooth=0.8).spline) for module in (ours, original)))


def test_a_form_can_still_be_made_from_breaks_and_coefficients():
    line, grid = (ours.csaps(*data, smooth=0.8).spline for data in (SIX, GRID))
    assert ours.SplinePPForm(line.breaks, line.coeffs, 0)(2.2) == line(2.2)
    assert ours.NdGridSplinePPForm(grid.breaks, grid.coeffs)([1, 2]) == grid([1, 2])
    passed = jax.jit(lambda form: form)(line)
    assert passed.integrate(0, 1) == line.integrate(0, 1)
    with pytest.raises(TypeError, match="not being traced"):
        jax.jit(lambda form: form.roots())(line)


def test_a_line_has_no_root_far_away():
    form = ours.csaps(SIX[0], 2 * SIX[0] + 1, smooth=0.8).spline
    np.testing.assert_allclose(form.solve(4), [1.5])


def test_it_takes_what_csaps_takes():
    (x, y), days = SIX, np.datetime64("2024-03-01") + np.arange(6, dtype="m8[D]")
    plain = original.csaps(x, y, smooth=0.8)
    assert error(ours.csaps(days, y, days, smooth=0.8), plain(x)) < 1e-13
    assert (
        error(ours.csaps(days, y, days + np.timedelta64(12, "h"), smooth=0.8), plain(x + 0.5))
        < 1e-13
    )
    assert error(ours.csaps(x, y, smooth=0.8)(x, nu=1.0), plain(x, 1)) < 1e-13
    assert error(ours.csaps(x[:, None], y, x, weights=np.nan, smooth=0.8), plain(x)) < 1e-13
    for data, options in [
        (SIX, {"weights": [1, 1, np.inf, 1, 1, 1], "smooth": 0.8}),
        (SIX, {"smooth": 1 + 2e-16}),
        (SIX, {"smooth": -1e-17}),
        (GRID, {"weights": [], "smooth": 0.8}),
    ]:
        mine, theirs = (module.csaps(*data, data[0], **options) for module in (ours, original))
        assert error(mine, theirs) < 1e-12


def test_a_bad_series_is_nan_with_a_warning():
    x, y = SIX
    with pytest.warns(RuntimeWarning, match="1 of 2 series in ydata hold an infinity"):
        values = ours.csaps(x, [y, np.where(x == 2, np.inf, y)], x, smooth=0.8)
    assert error(values[0], original.csaps(x, y, x, smooth=0.8)) < 1e-13
    assert np.isnan(values[1]).all()
    with pytest.warns(RuntimeWarning, match="too few points"):
        assert np.isnan(ours.csaps(x, np.nan * y, x, smooth=0.8)).all()
