"""The true spline by dense algebra in 150 digits, from the kernel |t - x|^(2m-1).

On a cycle the kernel is a Bernoulli polynomial, and a pin is an observation without noise.
The library uses neither this kernel nor this kind of solve.
"""

import decimal
import math

import mpmath
import numpy as np

mpmath.mp.dps = 150


def _exact(values):
    return np.array([mpmath.mpf(float(value)) for value in values])


def _converted(kind, array):
    return np.frompyfunc(lambda value: kind(str(value)), 1, 1)(array)


def _inverse(matrix):
    """The elimination runs in `decimal`, whose arithmetic is many times faster than mpmath's."""
    size = len(matrix)
    table = _converted(decimal.Decimal, np.concatenate([matrix, np.eye(size, dtype=int)], axis=1))
    with decimal.localcontext(prec=mpmath.mp.dps):
        for k in range(size):
            pivot = k + np.argmax(abs(table[k:, k]))
            table[[k, pivot]] = table[[pivot, k]]
            table[k] = table[k] / table[k, k]
            others = np.arange(size) != k
            table[others] -= np.outer(table[others, k], table[k])
    return _converted(mpmath.mpf, table[:, size:])


class Dense:
    def __init__(self, x, y, lam, weights=None, degree=3, cycle=None, pins=()):
        weights = np.ones(len(x)) if weights is None else np.asarray(weights)
        self.seen = seen = ~np.isnan(y) & (weights > 0)
        self.y, self.w = (_exact(np.asarray(a)[seen]) for a in (y, weights))
        self.degree, self.m, self.n = degree, (degree + 1) // 2, int(seen.sum())
        self.lam, n, self.cycle = mpmath.mpf(lam), self.n, cycle
        self.free = self.m if cycle is None else 1
        self.sources = [(np.asarray(x)[seen], 0), *(([pin.x], pin.nu) for pin in pins)]
        rows = np.concatenate([self._basis(*source) for source in self.sources])
        size = len(rows)
        system = np.zeros((size + self.free,) * 2, object)
        system[:size], system[size:, :size] = rows, rows[:, size:].T
        system[:n, :n] += np.diag(self.lam / self.w)
        self.inverse = _inverse(system)
        values = np.concatenate([self.y, _exact([pin.value for pin in pins])])
        self.coefficients = self.inverse[:, :size] @ values

        self.complement = (self.lam / self.w)[:, None] * self.inverse[:n, :n]  # I - A
        r, spare = self.lam / self.w * self.coefficients[:n], np.diag(self.complement)
        self.rss, self.penalised = sum(self.w * r**2), sum(self.w * self.y * r)
        self.fitted, self.leverage = self(x), np.zeros(len(x))
        self.leverage[seen] = 1 - spare
        self.df = float(n - sum(spare))
        self.gcv = float(n * self.rss / sum(spare) ** 2)
        self.cv = float(sum(self.w * (r / spare) ** 2) / n)
        self.noise_variance = float(self.rss / sum(spare))

    def _kernel(self, t, nu, source, source_nu):
        distance, power = _exact(t)[:, None] - _exact(source)[None], self.degree - nu - source_nu
        sign = (-1) ** (self.m + source_nu)
        if self.cycle is None and power < 0:
            return 0 * distance
        if self.cycle is None:
            return (
                np.where(distance >= 0, sign, -sign) * distance**power / (2 * math.factorial(power))
            )
        cycle, phase = mpmath.mpf(self.cycle), distance / self.cycle % 1
        bernoulli = 0 * phase
        for k in range(power + 2):
            bernoulli = bernoulli * phase + math.comb(power + 1, k) * mpmath.bernoulli(k)
        return bernoulli * (-sign * cycle**power / math.factorial(power + 1))

    def _basis(self, t, nu):
        kernels = [self._kernel(t, nu, *source) for source in self.sources]
        powers = [math.perm(k, nu) * _exact(t) ** max(k - nu, 0) for k in range(self.free)]
        return np.concatenate([*kernels, np.stack(powers, axis=1)], axis=1)

    def __call__(self, t, nu=0):
        return np.array(self._basis(t, nu) @ self.coefficients, float)

    def cov(self, t, nu=0):
        rows = self._basis(t, nu)
        covariance = (self._kernel(t, nu, t, nu) - rows @ self.inverse @ rows.T) / self.lam
        return self.noise_variance * np.array(covariance, float)

    def std(self, t, nu=0):
        return np.sqrt(np.maximum(np.diag(self.cov(t, nu)), 0))

    def mse(self, noise_variance):
        return float(self.rss) / self.n + noise_variance * (2 * self.df / self.n - 1)

    @property
    def reml(self):
        eigenvalues = np.sort(np.linalg.eigvals(np.array(self.complement, float)).real)[self.free :]
        return (self.n - self.free) * math.log(self.penalised) - np.log(eigenvalues).sum()


def hat_matrix(x, lam, weights):
    """The cubic hat matrix on distinct, sorted x, by Reinsch's matrices in float64."""
    n, h = len(x), np.diff(x)
    second = np.diff(np.diff(np.eye(n), axis=0) / h[:, None], axis=0)
    gram = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
    penalty = second.T @ np.linalg.solve(gram, second)
    return np.linalg.solve(np.diag(weights) + lam * penalty, np.diag(weights))
