"""The largest error of the fitted values, over the largest value, beside the other smoothers."""

import mpmath
import numpy as np

import jaxspline as js
from benchmarks.common import heading, row
from benchmarks.speed import by_csaps, by_scatter, by_scipy

mpmath.mp.dps = 80


def true_cubic(x, y, lam):
    """Reinsch's five-diagonal system, in so many digits that its conditioning does not matter."""
    x, y = (np.array([mpmath.mpf(value) for value in array]) for array in (x, y))
    h = np.diff(x)
    left, right = 1 / h[:-1], 1 / h[1:]
    middle, size = -left - right, len(x) - 2
    main = (h[:-1] + h[1:]) / 3 + lam * (left**2 + middle**2 + right**2)
    near = [*(h[1:-1] / 6 + lam * (middle[:-1] * left[1:] + right[:-1] * middle[1:])), 0, 0]
    far = [*(lam * right[:-2] * left[2:]), 0, 0]
    main, solution = [*main, 1, 1], [*np.diff(np.diff(y) / h), 0, 0]
    for i in range(size):
        main[i + 1] -= near[i] ** 2 / main[i]
        near[i + 1] -= near[i] * far[i] / main[i]
        main[i + 2] -= far[i] ** 2 / main[i]
        solution[i + 1] -= near[i] * solution[i] / main[i]
        solution[i + 2] -= far[i] * solution[i] / main[i]
    for i in reversed(range(size)):
        solution[i] = (solution[i] - near[i] * solution[i + 1] - far[i] * solution[i + 2]) / main[i]
    shear = np.diff([0, *solution[:size], 0]) / h
    return np.array(y - lam * np.diff([0, *shear, 0]), float)


def data(n, clustered=False):
    """Exact in float32, so that every column solves the same problem."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 2, n).cumsum() if clustered else np.arange(n)
    x = np.unique(np.float32(x * (n - 1) / x[-1])).astype(float)
    return x, np.float32(2 + np.sin(12 * x / n) + rng.normal(0, 0.3, len(x))).astype(float)


def error(values, truth):
    return f"{abs(np.asarray(values) - truth).max() / abs(truth).max():.0e}"


def main():
    heading("cubic", "jaxspline", "jaxspline, float32", "csaps", "SciPy", "scatter-smooth")
    cases = [(1000, 32, False), (1000, 670, False), (2000, 100, True), (20_000, 13_000, False)]
    for n, period, clustered in cases:
        (x, y), lam = data(n, clustered), (period / (2 * np.pi)) ** 4
        results = [js.smooth(dtype(x), dtype(y), lam=lam) for dtype in (np.float64, np.float32)]
        results += [peer(x, y, lam) for peer in (by_csaps, by_scipy, by_scatter)]
        truth, name = (
            true_cubic(x, y, lam),
            f"n = {n:,}{', clustered' * clustered}, period {period:,}",
        )
        row(name, *(error(result, truth) for result in results))

    settings = [(3, "auto"), (7, "auto"), (3, "sequential")]
    heading("float32 against float64: n", *(f'degree {d}, `"{m}"`' for d, m in settings))
    for n in (1000, 30_000, 1_000_000):
        (x, y), cells = data(n), []
        for degree, method in settings:
            errors = []
            for period in (32, n / 10, 0.4 * n, 0.67 * n, np.inf):  # the worst of these
                single = js.smooth(
                    np.float32(x), np.float32(y), period=period, degree=degree, method=method
                )
                errors.append(
                    error(single, np.asarray(js.smooth(x, y, period=period, degree=degree)))
                )
            cells.append(max(errors, key=float))
        row(f"{n:,}", *cells)


if __name__ == "__main__":
    main()
