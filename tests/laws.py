"""The laws that scipy lacks, written from their definitions."""

import numpy as np
from scipy import special, stats


def log_density(law, y):
    return law.logpmf(y) if hasattr(law, "pmf") else law.logpdf(y)


class Tweedie:
    """A Poisson number of gamma variables, summed over all numbers that could matter."""

    def __init__(self, mean, phi, p):
        self.count, self.shape = mean ** (2 - p) / phi / (2 - p), (2 - p) / (p - 1)
        self.scale = phi * (p - 1) * mean ** (p - 1)

    def _terms(self, y, method):
        n = np.arange(1, 300 + 3 * np.max(self.count)).reshape(-1, *[1] * np.ndim(self.count * y))
        return stats.poisson.logpmf(n, self.count), getattr(stats.gamma(n * self.shape, scale=self.scale), method)(y)

    def logpdf(self, y):
        return np.where(y == 0, -self.count, special.logsumexp(sum(self._terms(y + (y == 0), "logpdf")), axis=0))

    def sf(self, y):
        log_masses, tails = self._terms(y, "sf")
        return (np.exp(log_masses) * tails).sum(axis=0)

    def cdf(self, y):
        return 1 - self.sf(y)

    def rvs(self, size, rng):
        return self.scale * rng.standard_gamma(self.shape * rng.poisson(self.count, size))


class WithZeros:
    def __init__(self, kind, family, p, *arguments):
        self.is_hurdle, self.p, self.inner = kind == "hurdle", p, family(*arguments)
        self.kept = self.inner.sf(0) if self.is_hurdle else 1

    def logpdf(self, y):
        zero = self.p + (1 - self.p) * (1 - self.inner.sf(0) / self.kept)
        return np.where(y == 0, np.log(zero), np.log((1 - self.p) / self.kept) + log_density(self.inner, y))

    def sf(self, y):
        return np.where(y < 0, 1, (1 - self.p) * self.inner.sf(np.maximum(y, 0)) / self.kept)

    def cdf(self, y):
        return 1 - self.sf(y)

    def rvs(self, size, rng):
        values = self.inner.rvs(size, rng)
        if self.is_hurdle and hasattr(self.inner, "isf"):
            values = self.inner.isf(self.kept * rng.random(size))
        while self.is_hurdle and not values.all():
            values = np.where(values, values, self.inner.rvs(size, rng))
        return np.where(rng.random(size) < self.p, 0, values)
