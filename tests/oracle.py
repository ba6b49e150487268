"""The true spline by dense algebra in 150 digits, from the kernel |t - x|^(2m-1).

The library uses neither this kernel nor this kind of solve.
"""

import math

import mpmath
import numpy as np

mpmath.mp.dps = 150


def _exact(values):
    return np.array([mpmath.mpf(float(value)) for value in values])


def _inverse(matrix):
    size = len(matrix)
    table = np.concatenate([matrix, np.eye(size, dtype=int).astype(object)], axis=1)
    for k in range(size):
        pivot = k + np.argmax(abs(table[k:, k]))
        table[[k, pivot]] = table[[pivot, k]]
        table[k] = table[k] / table[k, k]
        others = np.arange(size) != k
        table[others] -= np.outer(table[others, k], table[k])
    return table[:, size:]


class Dense:
    def __init__(self, x, y, lam, weights=None, degree=3):
        weights = np.ones(len(x)) if weights is None else np.asarray(weights)
        self.seen = seen = ~np.isnan(y) & (weights > 0)
        self.x, self.y, self.w = (_exact(np.asarray(a)[seen]) for a in (x, y, weights))
        self.degree, self.m, self.n = degree, (degree + 1) // 2, int(seen.sum())
        self.lam, n = mpmath.mpf(lam), self.n
        rows = self._basis(np.asarray(x)[seen], 0)
        system = np.zeros((n + self.m,) * 2, object)
        system[:n], system[n:, :n] = rows, rows[:, n:].T
        system[:n, :n] += np.diag(self.lam / self.w)
        self.inverse = _inverse(system)
        self.coefficients = self.inverse[:, :n] @ self.y

        self.complement = (self.lam / self.w)[:, None] * self.inverse[:n, :n]  # I - A
        r, slack = self.complement @ self.y, np.diag(self.complement)
        self.rss, self.penalised = sum(self.w * r**2), sum(self.w * self.y * r)
        self.fitted, self.leverage = self(x), np.zeros(len(x))
        self.leverage[seen] = 1 - slack
        self.df = float(n - sum(slack))
        self.gcv = float(n * self.rss / sum(slack) ** 2)
        self.cv = float(sum(self.w * (r / slack) ** 2) / n)
        self.noise_variance = float(self.rss / sum(slack))

    def _basis(self, t, nu):
        t, degree = _exact(t), self.degree
        distance = t[:, None] - self.x[None]
        kernel = np.where(distance >= 0, 1, -1) * distance ** (degree - nu)
        kernel = kernel * (-1) ** self.m / (2 * math.factorial(degree - nu))
        powers = [math.perm(k, nu) * t ** max(k - nu, 0) for k in range(self.m)]
        return np.concatenate([kernel, np.stack(powers, axis=1)], axis=1)

    def __call__(self, t, nu=0):
        return np.array(self._basis(t, nu) @ self.coefficients, float)

    def std(self, t, nu=0):
        rows = self._basis(t, nu)
        variance = -(rows @ self.inverse * rows).sum(axis=1) / self.lam
        return np.sqrt(self.noise_variance * np.array(variance, float))

    def mse(self, noise_variance):
        return float(self.rss) / self.n + noise_variance * (2 * self.df / self.n - 1)

    @property
    def reml(self):
        eigenvalues = np.sort(np.linalg.eigvals(np.array(self.complement, float)).real)[self.m :]
        return (self.n - self.m) * math.log(self.penalised) - np.log(eigenvalues).sum()


def hat_matrix(x, lam, weights):
    """The cubic hat matrix on distinct, sorted x, by Reinsch's matrices in float64."""
    n, h = len(x), np.diff(x)
    second = np.diff(np.diff(np.eye(n), axis=0) / h[:, None], axis=0)
    gram = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
    penalty = second.T @ np.linalg.solve(gram, second)
    return np.linalg.solve(np.diag(weights) + lam * penalty, np.diag(weights))
