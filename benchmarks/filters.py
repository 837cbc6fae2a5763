"""`filter` beside the bootstrap filter of the `particles` package and an ensemble Kalman filter, at equal CPU time.

All three filter the same discrete model and the same simulated data. The other two step it with dense matrices in
numpy, and get as many particles as they can move in the time that a whole run of ours takes.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import particles
from common import built, heading, row
from threadpoolctl import threadpool_limits

import spdebridge_cli as sb

SEEDS, PARTICLES = int(sys.argv[1]) if sys.argv[1:] else 10, 300
AMARI = {
    "spde": {
        "domain": {"length": "pi", "boundary": "neumann"},
        "damping": 1,
        "coupling": {
            "kernel": "12 * exp(-r^2 / (2 * 0.12^2)) - 5 * exp(-r^2 / (2 * 0.35^2))",
            "activation": "1 / (1 + exp(-6 * (u - 0.2)))",
        },
        "noise": {"kind": "spectrum", "variance": "0.03 * j^-1.2"},
    },
    "grid": {"modes": 32, "points": 48, "horizon": 7.5, "dt": 0.05, "scheme": "exponential"},
    "observation": {
        "operator": {"kind": "points", "at": ((np.arange(12) + 0.5) * np.pi / 12).tolist()},
        "times": (np.arange(1, 31) / 4).tolist(),
        "noise_sd": 0.05,
        "seed": 1,
    },
}
KURAMOTO_SIVASHINSKY = {
    "spde": {
        "domain": {"length": 32, "boundary": "periodic"},
        "decay": "omega^4 - omega^2",
        "flux": "u^2 / 2",
        "noise": {"kind": "white", "sigma": 0.1},
        "initial": "cos(pi * x / 16) * (1 + sin(pi * x / 16)) + sin(pi * x / 4)",
    },
    "grid": {"modes": 33, "points": 50, "horizon": 20, "dt": 0.1, "scheme": "exponential"},
    "observation": {
        "operator": {"kind": "points", "at": (np.arange(8) * 4.0).tolist()},
        "times": np.arange(1.0, 21).tolist(),
        "noise_sd": 0.1,
        "seed": 1,
    },
}


class Dense:
    """The model, with F = f(x B) W for a pointwise f."""

    def __init__(self, experiment, f):
        problem = built(sb.load(experiment).spec)
        self.model, self.data, self.f = problem.model, problem.observation, f
        self.B, self.L = self.model.space.synthesise(np.eye(self.model.space.size)), self.data.rows
        x = np.random.default_rng(0).standard_normal((1000, len(self.B))) / 3
        F = self.model.stages.value(0, x)[0]
        self.W = np.linalg.lstsq(f(x @ self.B), F)[0]
        np.testing.assert_allclose(f(x @ self.B) @ self.W, F, atol=1e-8)
        self.W *= self.model.step.Phi[0]
        self.truth, self.sd = problem.truth.path[self.data.steps] @ self.B, self.data.noise_sd[0, 0]

    def advance(self, x, rng):
        """From one observed time to the next."""
        k = self.model.step
        for _ in range(self.data.steps[0]):
            x = k.E[0] * x + self.f(x @ self.B) @ self.W + k.s[0] * rng.standard_normal(x.shape)
        return x

    def moments(self, x, weights):
        mean = weights @ x
        return mean @ self.B, np.sqrt(np.vecdot(self.B.T @ ((x - mean).T * weights @ (x - mean)), self.B.T).clip(0))


class Bootstrap(particles.FeynmanKac):
    def __init__(self, dense, rng):
        super().__init__(len(dense.data.steps))
        self.dense, self.rng = dense, rng

    def M0(self, N):
        return self.dense.advance(np.tile(self.dense.model.x0, (N, 1)), self.rng)

    def M(self, t, xp):
        return self.dense.advance(xp, self.rng)

    def logG(self, t, xp, x):
        z = (self.dense.data.values[t] - x @ self.dense.L.T) / self.dense.sd
        return -np.vecdot(z, z) / 2 - z.shape[1] * np.log(np.sqrt(2 * np.pi) * self.dense.sd)


def bootstrap(dense, count, seed):
    np.random.seed(seed)  # noqa: NPY002  (it resamples from the global generator)
    run = particles.SMC(fk=Bootstrap(dense, np.random.default_rng(seed)), N=count, collect="off")
    moments = [dense.moments(run.X, run.W) for _ in run]
    return *np.swapaxes(moments, 0, 1), run.logLt, np.nan


def ensemble_kalman(dense, count, seed):
    """With perturbed observations. So many members need no localisation or inflation. Its evidence is Gaussian."""
    rng, x, moments, log_evidence = np.random.default_rng(seed), np.tile(dense.model.x0, (count, 1)), [], 0.0
    for y in dense.data.values:
        x = dense.advance(x, rng)
        P, r = np.cov(x.T), y - dense.L @ x.mean(axis=0)
        S = dense.L @ P @ dense.L.T + dense.sd**2 * np.eye(len(y))
        log_evidence -= (r @ np.linalg.solve(S, r) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        x = x + (y + dense.sd * rng.standard_normal((count, len(y))) - x @ dense.L.T) @ np.linalg.solve(S, dense.L @ P)
        moments.append(dense.moments(x, np.full(count, 1 / count)))
    return *np.swapaxes(moments, 0, 1), log_evidence, np.nan


def guided(experiment, dense, count, seed):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        settings = {"seed": seed, "sampler.filter.particles": count, "output.paths": 0}
        result = sb.run("filter", sb.load(experiment, settings), output=Path(folder, "run.h5"), workers=1)
        moments = (result[f"summary/{name}"][dense.data.steps] for name in ("mean", "sd"))
        return *moments, result.attrs["log_evidence"], result.attrs["log_evidence_se"]


def timed(method, *arguments):
    start = time.process_time()
    return method(*arguments), time.process_time() - start


def report(name, method, dense, count):
    runs, seconds = zip(*(timed(method, dense, count, seed) for seed in range(SEEDS)), strict=True)
    mean, sd, log_evidence, error = map(np.array, zip(*runs, strict=True))
    miss, claimed = np.abs(mean - dense.truth), np.sqrt(np.mean(error**2))
    accuracy = f"{np.sqrt(np.mean(miss**2)):.4f}", f"{np.mean(miss < 1.645 * sd):.1%}"
    evidence = f"{log_evidence.mean():.2f}", f"{log_evidence.std(ddof=1):.2f}", f"{claimed:.2f}".replace("nan", "")
    row(name, f"{count:,}", f"{np.mean(seconds):.1f}", *accuracy, *evidence)
    return np.mean(seconds)


def compare(title, experiment, f):
    dense = Dense(experiment, f)
    heading(title, "Particles", "CPU s", "Error of the mean", "In the 90% band", "Log evidence", "Its sd", "Reported")
    guided(experiment, dense, 10, 0)  # loads the kernels
    seconds = report("`filter`", lambda *arguments: guided(experiment, *arguments), dense, PARTICLES)
    for name, method in (("Bootstrap", bootstrap), ("Ensemble Kalman", ensemble_kalman)):
        method(dense, 100, 0)
        report(name, method, dense, int(5000 * seconds / timed(method, dense, 5000, 0)[1]))


if __name__ == "__main__":
    with threadpool_limits(1):
        compare("Amari", AMARI, lambda u: 1 / (1 + np.exp(-6 * (u - 0.2))))
        compare("Kuramoto-Sivashinsky", KURAMOTO_SIVASHINSKY, np.square)
