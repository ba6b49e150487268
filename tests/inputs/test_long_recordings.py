"""x keeps its steps in float32, so that times are as good as frame numbers."""

import numpy as np
import pytest

import jaxspline as js

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_x64")]

RATE, FRAMES = 200, np.arange(360_000)
SECONDS = FRAMES / RATE
POSITION = 400 * np.sin(8.8 * SECONDS)


def test_half_an_hour_of_accelerations():
    def worst_error(x, period, per_second=1):
        found = np.asarray(js.smooth(x, POSITION, degree=5, period=period, nu=2))
        return abs(per_second**2 * found + 8.8**2 * POSITION)[100:-100].max()

    by_frames = worst_error(FRAMES, 0.05 * RATE, RATE)
    durations = FRAMES * np.timedelta64(5, "ms")
    assert by_frames < 1
    assert worst_error(SECONDS, 0.05) < 1.5 * by_frames
    assert worst_error(durations, "50ms") < 1.5 * by_frames
    assert worst_error(np.datetime64("2024-05-01") + durations, "50ms") < 1.5 * by_frames


def test_gcv_finds_the_noise_and_the_curve_has_each_root_once():
    n = 120_000
    y = np.random.default_rng(0).normal(POSITION[:n], 0.01)
    spline = js.fit(SECONDS[:n], y)
    by_frames = js.fit(FRAMES[:n], y)
    assert spline.df == pytest.approx(float(by_frames.df), rel=0.03)
    assert spline.noise_variance == pytest.approx(float(by_frames.noise_variance), rel=0.01)
    assert 0.009 < np.sqrt(spline.noise_variance) < 0.011
    assert 0.003 < spline.std(590.0) < 0.01
    roots = np.asarray(spline.roots())
    roots = roots[roots > 0.1]
    np.testing.assert_allclose(roots, np.arange(1, 1681) * np.pi / 8.8, atol=2e-4)


def test_sessions_that_are_days_apart_keep_their_steps():
    seconds = SECONDS + 86_400 * (FRAMES // 90_000)
    with pytest.warns(RuntimeWarning, match="close sites merge"):
        found = np.asarray(js.smooth(seconds, POSITION, period=0.05))
    by_frames = np.asarray(js.smooth(FRAMES, POSITION, period=0.05 * RATE))
    assert abs(found - by_frames).reshape(4, -1)[:, 100:-100].max() < 1e-3
