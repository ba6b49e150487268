import csaps as original
import jax
import numpy as np
import pytest

from jaxspline.compat import csaps as ours
from tests.support import error, golden, wiggle


def arguments(case):
    inputs = case["inputs"]
    return (inputs["x"], inputs["y"]), {"weights": inputs["weights"], **case["args"]}


@golden(
    "csaps",
    lambda case: case["group"] != "error",
    slow=lambda case: "grid" in case["id"] and case["id"] != "grid2_auto",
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
