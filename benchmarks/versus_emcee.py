"""The sand column beside emcee over scipy's method of lines: `python benchmarks/versus_emcee.py [sand.csv]`.

Without the public table, the values are simulated at three depths. Both programs have all cores.
"""

import shutil
import sys
import time
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from tempfile import TemporaryDirectory

import emcee
import numpy as np
from common import CONFIGS, command, heading, row
from scipy import optimize, sparse
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

from spdebridge_cli import Result
from spdebridge_cli.diagnostics.mixing import mixing_statistics
from spdebridge_cli.engine.arrays import Floats

LENGTH, WALKERS, BLOCK = 27, 8, 50
CELLS = 540  # half as many move D by more than the quarter of an sd that our grid is held to
MEANS, SDS = np.log([3, 0.3, 0.01]), np.array([0.3, 1, 1])  # of the logs of v, D and the error


def concentrations(v: float, D: float, times: Floats, depths: Floats) -> Floats:
    """Solve by central finite volumes, with a stiff integrator that is given its sparse Jacobian."""
    h = LENGTH / CELLS
    down, up = v / (2 * h) + D / h**2, D / h**2 - v / (2 * h)
    diagonal = np.r_[-down, np.full(CELLS - 2, -down - up), -up - v / h]
    A = sparse.diags_array([down, diagonal, up], offsets=[-1, 0, 1], shape=(CELLS, CELLS), format="csc")
    inflow, (distinct, time_of) = v / h * (np.arange(CELLS) == 0), np.unique(times, return_inverse=True)
    span, accuracy = (0, distinct[-1]), {"rtol": 1e-4, "atol": 1e-6}
    u = solve_ivp(lambda _, u: A @ u + inflow, span, 0 * inflow, "BDF", distinct, jac=A, **accuracy).y
    cell, share = np.divmod(depths / h - 0.5, 1)
    return (1 - share) * u[cell.astype(int), time_of] + share * u[cell.astype(int) + 1, time_of]


def log_posterior(table: Floats, logs: Floats) -> float:
    v, D, error = np.exp(logs)
    residuals = (table[:, 2] - concentrations(v, D, table[:, 0], table[:, 1])) / error
    return float(-(residuals @ residuals + np.sum(((logs - MEANS) / SDS) ** 2)) / 2 - len(table) * logs[2])


def simulated() -> Floats:  # time, depth and value
    places = np.array([(depth / 2.5 + lag, depth) for depth in (11, 17, 23) for lag in np.linspace(-1.7, 1.7, 35)])
    noise = 0.008 * np.random.default_rng(1).standard_normal(len(places))
    return np.column_stack([places, concentrations(2.5, 0.13, *places.T) + noise])


def by_emcee(table: Floats) -> Floats:  # (unknown, walker, draw)
    """Start at the optimum, and stop once the last three quarters have an ESS of 400. Walkers count as chains."""
    density = partial(log_posterior, table)
    best = optimize.minimize(lambda logs: -density(logs), MEANS, method="Nelder-Mead", options={"fatol": 0.1}).x
    with threadpool_limits(1), Pool() as pool:
        sampler = emcee.EnsembleSampler(WALKERS, len(MEANS), density, pool=pool)
        state = best + 1e-3 * np.random.default_rng(1).standard_normal((WALKERS, len(MEANS)))
        while True:
            state = sampler.run_mcmc(state, BLOCK)
            if mixing_statistics(draws := sampler.get_chain(discard=sampler.iteration // 4).T)[1].min() >= 400:
                return draws


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        file = shutil.copy(CONFIGS.parent / "docs/public/sand.yaml", scratch)
        table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1) if sys.argv[1:] else simulated()
        np.savetxt(Path(scratch, "sand.csv"), table, delimiter=",", header="time,x,value", comments="")
        ours = command("bridge", file, output=Path(scratch, "ours.h5"))
        assert ours["converged"]
        logs = np.log([Result(Path(scratch, "ours.h5"))[f"posterior/{name}"] for name in ("v", "D", "error")])
    began = time.perf_counter()
    theirs, wall = by_emcee(table), time.perf_counter() - began
    gap = np.abs(logs.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))) / logs.std(axis=(1, 2))
    assert gap.max() < 0.6, f"the posteriors differ by {gap} sds"
    heading("The sand column", "spdebridge", "emcee", "Gain")
    row("Seconds to an ESS of 400", f"{ours['wall']:.1f}", f"{wall:.0f}", f"{wall / ours['wall']:.2g}")
    row("Largest gap in a mean", f"{gap.max():.2f} sd", "", "")
