"""A plain, slow rendering of the paper's algorithms, and exhaustive search.

It shares no code with the package: every group is orthonormalised by SVD, and every fit is a new
least-squares solve.
"""

from itertools import combinations

import numpy as np
from scipy import stats
from scipy.linalg import orth


class Paper:
    def __init__(self, X, y, labels, max_exchange=2):
        self.n, self.y, self.max_exchange = len(y), y - y.mean(), max_exchange
        centred = X - X.mean(axis=0)
        self.bases = [orth(centred[:, labels == j]) * np.sqrt(self.n) for j in np.unique(labels)]
        self.ranks = np.array([basis.shape[1] for basis in self.bases])
        self.J, self.log_p = len(self.bases), np.log(self.ranks.sum())
        self.log_log_n = np.log(np.log(self.n))

    def fit(self, selected):
        """The loss, ‖β_j‖² for the selected groups and ‖d_j‖² for the others."""
        selected = sorted(selected)
        Z = np.hstack([np.zeros((self.n, 0)), *(self.bases[j] for j in selected)])
        beta = np.linalg.lstsq(Z, self.y)[0]
        residual = self.y - Z @ beta
        parts = np.split(beta, np.cumsum(self.ranks[selected]))
        inside = {j: part @ part for j, part in zip(selected, parts, strict=False)}
        outside = {
            j: np.sum((basis.T @ residual / self.n) ** 2)
            for j, basis in enumerate(self.bases)
            if j not in inside
        }
        return residual @ residual / (2 * self.n), inside, outside

    def loss(self, selected):
        return self.fit(selected)[0]

    def exchanges(self, selected):
        _, inside, outside = self.fit(selected)
        worst, best = sorted(inside, key=inside.get), sorted(outside, key=outside.get)[::-1]
        for count in range(min(self.max_exchange, len(worst), len(best)), 0, -1):
            yield set(worst[count:]) | set(best[:count])

    def resized(self, selected, size):
        _, inside, outside = self.fit(selected)
        ranked = sorted(inside, key=inside.get)[::-1] + sorted(outside, key=outside.get)[::-1]
        return set(ranked[:size])

    def gsplicing(self, size, start=()):
        selected = self.resized(start, size)
        threshold = 0.1 * size * self.ranks.max() * self.log_p * self.log_log_n / self.n
        while True:
            loss = self.loss(selected)
            better = (s for s in self.exchanges(selected) if loss - self.loss(s) > threshold)
            if (trial := next(better, None)) is None:
                return selected
            selected = trial

    def gic(self, selected):
        penalty = self.ranks[list(selected)].sum() * np.log(self.J) * self.log_log_n
        return self.n * np.log(self.loss(selected)) + penalty

    def calibrated(self, selected):
        """The package's own criterion, from its description, at an error rate of 5%."""
        ranks = np.sort(self.ranks[list(selected)])
        left = self.n - 1 - np.cumsum(ranks)
        shares = stats.beta.isf(0.05 / np.count_nonzero(self.ranks), ranks / 2, left / 2)
        return self.n * (np.log(self._rss(selected)) - np.log1p(-shares).sum())

    def _rss(self, selected):
        Z = np.hstack([np.zeros((self.n, 0)), *(self.bases[j] for j in selected)])
        return np.sum((self.y - Z @ np.linalg.lstsq(Z, self.y)[0]) ** 2)

    @property
    def max_size(self):
        return min(self.J, round(self.n / (self.ranks.min() * self.log_p)))

    def sgsplicing(self):
        path = {0: set()}
        for size in range(1, self.max_size + 1):
            path[size] = self.gsplicing(size, path[size - 1])
        return path

    def ggsplicing(self):
        path = {}

        def gic(size):
            if size not in path:
                nearest = sorted(path, key=lambda fitted: (abs(fitted - size), fitted))
                path[size] = self.gsplicing(size, path[nearest[0]] if nearest else ())
            return self.gic(path[size])

        low, high = 1, self.max_size
        while True:
            lower, upper = round(0.618 * low + 0.382 * high), round(0.382 * low + 0.618 * high)
            if high - low <= 2 or not low < lower < upper < high:
                break
            low, high = (low, upper) if gic(lower) <= gic(upper) else (lower, high)
        for size in range(low, high + 1):
            gic(size)
        return {0: set(), **path}

    def least_loss(self, size):
        """By exhaustive search."""
        return min(map(self._rss, combinations(range(self.J), size))) / (2 * self.n)
