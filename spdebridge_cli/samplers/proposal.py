"""The law of the unknowns that importance sampling draws from, for `--quick` and for the evidence."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.arrays import Floats, Indices, Seeds
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine
from .engines import Engines


@dataclass(frozen=True)
class Reference:
    """A multivariate t for the whitened unknowns, whose tails keep the weights bounded."""

    mean: Floats
    root: Floats  # of its scale matrix; lower triangular

    def fitted(self, draws: Floats, weights: Floats, ess: float) -> "Reference":  # (draws, P)
        """Return the reference with the draws' mean and covariance, as far as `ess` independent ones can tell those.

        In this reference's own coordinates, both are shrunk towards it by the share of their distance that is noise.
        """
        count, x = len(self.mean), (draws - self.mean) @ self._whitening.T
        mean = weights @ x / weights.sum()
        excess = (x - mean).T * weights @ (x - mean) / weights.sum() - np.eye(count)
        mean_share, share = (
            1 - min(1, noise / ess / max(np.sum(gap**2), 1e-300))
            for noise, gap in ((count, mean), (count * (count + 1), excess))
        )
        root = self.root @ np.linalg.cholesky(np.eye(count) + min(share, 1 - 1 / (1 + ess)) * excess)
        return Reference(self.mean + mean_share * self.root @ mean, root)

    @property
    def _degrees(self) -> int:
        return 5 + len(self.mean)

    @cached_property
    def _whitening(self) -> Floats:
        return np.linalg.inv(self.root).astype(float)

    @cached_property
    def _log_peak(self) -> float:
        nu, count = self._degrees, len(self.mean)
        log_volume = np.log(self.root.diagonal()).sum() + count * math.log(nu * math.pi) / 2
        return float(math.lgamma((nu + count) / 2) - math.lgamma(nu / 2) - log_volume)

    def draw(self, rng: np.random.Generator) -> Floats:
        stretch = math.sqrt(self._degrees / rng.chisquare(self._degrees))
        return np.asarray(self.mean + stretch * self.root @ rng.standard_normal(len(self.mean)))

    def log_weight(self, y: Floats) -> float:
        """Return the log of the density over exp(-|y|^2 / 2), which is the form that log Psi has."""
        if not len(y):
            return 0.0
        r, nu = self._whitening @ (y - self.mean), self._degrees
        return self._log_peak - (nu + len(y)) / 2 * math.log1p(r @ r / nu) + float(y @ y) / 2

    def force(self, y: Floats) -> Floats:
        """Return the gradient of `log_weight`."""
        r, nu = self._whitening @ (y - self.mean), self._degrees
        return np.asarray(y - (nu + len(y)) / (nu + r @ r) * (r @ self._whitening))


def resampled(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Return the indices of so many draws, by systematic resampling. None of them has the weight 0."""
    total = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) * total[-1] / count
    return np.asarray(np.searchsorted(total, marks, side="right").clip(max=np.flatnonzero(weights)[-1]))


def position_from(engine: Engine, seeds: Seeds, y: Floats) -> Floats:
    position = engine.normals(seeds)
    engine.whitened(position)[:] = y
    return position


@dataclass(frozen=True)
class Proposal:
    """A reference for each component, and the chance of drawing from it. The innovations are standard normal."""

    references: list[Reference]
    chances: Floats

    @classmethod
    def laplace(cls, engines: Engines) -> "Proposal":
        roots = (np.linalg.solve(component.root, component.marginal_root) for component in engines.components)
        references = [Reference(np.zeros(len(root)), np.linalg.cholesky(root @ root.T).astype(float)) for root in roots]
        return cls(references, engines.mixture.proposal if engines.mixture else np.ones(1))

    def fitted(self, engines: Engines, z: Floats, weights: Floats, ess: float) -> "Proposal":  # (draws, P)
        """Return the proposal that suits these weighted draws, which are worth `ess` independent ones."""
        shares = np.exp(engines.mixture.log_weights(z)).T if engines.mixture else np.ones((1, len(z)))
        shares = (shares * weights / weights.sum()).clip(1e-300)
        references = [
            reference.fitted(component.whitened(z, engines.hierarchy), share, ess * share.sum())
            for reference, component, share in zip(self.references, engines.components, shares, strict=True)
        ]
        return Proposal(references, (self.chances + shares.sum(axis=1)) / 2)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[tuple[int, Seeds, Floats]]:
        """Yield for each draw its component, the seeds of its innovations, and its whitened unknowns."""
        for k, seeds in zip(rng.choice(len(self.chances), count, p=self.chances), draw_seeds(rng, count), strict=True):
            yield int(k), seeds, self.references[k].draw(rng)

    def log_constant(self, engines: Engines, k: int) -> float:
        """Return what a draw's log importance weight has beside log Psi less the `log_weight` of its reference."""
        return engines.log_constant(k) - math.log(self.chances[k])
