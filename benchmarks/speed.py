"""Our sweeps beside the peers', on the paper's Allen-Cahn grid: one pinned core, float64, noise included."""

import os

if hasattr(os, "sched_setaffinity"):  # before any library sizes its thread pool
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numba
import numpy as np
import peers
from common import CONFIGS, best_times, built, heading, row

from spdebridge_cli import load
from spdebridge_cli.engine.compiled.products import multiply
from spdebridge_cli.engine.compiled.simd import zeros
from spdebridge_cli.engine.guides.guide import no_guide
from spdebridge_cli.engine.noise import draw_seeds
from spdebridge_cli.engine.target import Target
from spdebridge_cli.samplers.chain import Chain, advance
from spdebridge_cli.samplers.independent import window
from spdebridge_cli.samplers.pcn import Pcn

BETA, CHAINS, BATCHES, GENERATORS = 0.07, 4, (1, 16, 64, 256), ("threefry2x32", "rbg")
Calls = dict[Any, tuple[Callable[[], object], int]]
rng = np.random.default_rng(0)


def target_of(**overrides: Any) -> Target:
    settings = {key.replace("__", "."): value for key, value in overrides.items()}
    problem = built(load(CONFIGS / "allen_cahn.yaml", settings).spec)
    return problem.target("discrete")


def ensemble(target: Target, guided: bool, paths: int = 400) -> tuple[Callable[[], Any], int]:
    engine = target.engine(target.guide() if guided else no_guide(target.model))
    readout = window(target.observation.rows, target.observation.steps)
    return lambda: engine.ensemble(draw_seeds(rng, paths), readout), paths


def ours(target: Target) -> Calls:
    pcn, engine = Pcn(target, 0, BETA), target.engine(target.guide())
    plan = pcn.next_stage(None, [None], rng).plan
    # Past the early, high acceptance:
    chain = advance(pcn, plan, Chain(rng.bit_generator.state), 5000, (), np.inf).chain
    w, force = chain.state.w, np.empty(engine.size)
    return {
        ("forward path", "spdebridge"): ensemble(target, guided=False),
        ("guided path", "spdebridge"): ensemble(target, guided=True),
        ("pCN iteration", "spdebridge"): (lambda: advance(pcn, plan, chain, 5200, (), np.inf), 200),
        ("gradient", "spdebridge"): (lambda: (engine.sweep(w, record=True), engine.gradient(force)), 1),
        ("normals", "floor"): (lambda: engine.normals(draw_seeds(rng)), 1),
    }


def theirs(target: Target) -> Calls:
    model, guide = target.model, target.guide()
    plain, scheme = peers.Scheme(model, guide, np), peers.Scheme(model, guide, jnp)
    w = rng.standard_normal((model.steps, CHAINS, model.basis.modes))
    calls: Calls = {
        ("pCN iteration", "numpy loop", 1): (peers.numpy_pcn(plain, BETA), 1),
        ("gradient", "JAX", CHAINS): (peers.jax_gradient(scheme, w), CHAINS),
        ("forward path", "py-pde", 1): (peers.py_pde_path(model), 1),
    }
    for generator in GENERATORS:
        calls["pCN iteration", "JAX", CHAINS, generator] = peers.jax_pcn(scheme, w, BETA, generator), CHAINS
    for batch in BATCHES:
        noise = partial(rng.standard_normal, (model.steps, batch, model.basis.modes))
        calls["guided path", "numpy loop", batch] = lambda noise=noise: peers.numpy_sweep(plain, noise()), batch
        calls["forward path", "diffrax", batch] = peers.diffrax_paths(scheme, batch), batch
        for generator in GENERATORS:
            for task, guided in (("forward path", False), ("guided path", True)):
                calls[task, "JAX", batch, generator] = peers.jax_paths(scheme, batch, generator, guided), batch
    check(target, calls, plain, w)
    return calls


def check(target: Target, calls: Calls, plain: peers.Scheme, w: Any) -> None:
    """The same innovations must give the same numbers; peers that draw their own must give the same law."""
    engine, log_weights, gradients = target.engine(target.guide()), [], []
    for chain in range(CHAINS):
        log_weights.append(engine.sweep(w[:, chain].flatten(), record=True))
        gradients.append(engine.gradient().reshape(target.model.shape))
    total, gradient = calls["gradient", "JAX", CHAINS][0]()
    np.testing.assert_allclose(peers.numpy_sweep(plain, w), log_weights, rtol=1e-9)
    np.testing.assert_allclose(total, sum(log_weights), rtol=1e-9)
    np.testing.assert_allclose(gradient, np.stack(gradients, axis=1), rtol=1e-6, atol=1e-8)
    moments, to_grid = ensemble(target, guided=False, paths=5000)[0]().moments, target.model.basis.synthesise
    expected = np.mean(moments.mean[-1] ** 2 + moments.variance[-1])
    ends = {
        "JAX": to_grid(np.array(calls["forward path", "JAX", 256, GENERATORS[0]][0]()[0])),
        "diffrax": to_grid(np.array(calls["forward path", "diffrax", 256][0]())),
        "py-pde": np.array([calls["forward path", "py-pde", 1][0]().copy() for _ in range(256)]),
    }
    for name, u in ends.items():
        squares = np.mean(u**2, axis=1)
        error = squares.std() / np.sqrt(len(squares))
        print(f"mean of u^2 at the horizon: {name} {squares.mean():.4f} +- {error:.4f}, spdebridge {expected:.4f}")
        assert abs(squares.mean() - expected) < 4.5 * error + (0.02 if name == "py-pde" else 0)  # another grid


@numba.njit
def _products(a: Any, b: Any, out: Any) -> None:
    for _ in range(100):
        multiply(a, b, out)


def scaling() -> Calls:
    def sensors(times: int) -> Target:
        operator = {"kind": "points", "at": np.linspace(0.2, 3, 10)}
        return target_of(observation={"operator": operator, "times": np.arange(1, times + 1) / times, "noise_sd": 0.1})

    def two_fields() -> Target:
        own = {"diffusivity": 2e-3, "noise": {"kind": "white", "sigma": 0.1}, "initial": 0}
        fields = {"u": own | {"reaction": "10 * (u - u^3) - v"}, "v": own | {"reaction": "u - v"}}
        spde = {"domain": {"length": "pi", "boundary": "dirichlet"}, "fields": fields}
        return target_of(spde=spde, observation__operator={"kind": "projection", "modes": 20, "field": "u"})

    ring = {"spde__domain__boundary": "periodic", "grid__modes": 101}
    large, mixed = {"spde__domain__boundary": "neumann", "grid__modes": 1000}, {"left": "dirichlet", "right": "neumann"}
    burgers = {"spde__reaction": 0, "spde__flux": "u^2 / 20"}
    return {
        ("scaling", "10 times the modes"): ensemble(target_of(grid__modes=1000), guided=True, paths=200),
        ("scaling", "10 times the steps"): ensemble(target_of(grid__steps=2000), guided=True, paths=200),
        ("scaling", "Neumann boundary"): ensemble(target_of(spde__domain__boundary="neumann"), guided=True),
        ("scaling", "Neumann, and 10 times the modes"): ensemble(target_of(**large), guided=True, paths=200),
        ("scaling", "one end held, one open"): ensemble(target_of(spde__domain__boundary=mixed), guided=True),
        ("scaling", "periodic, 101 modes"): ensemble(target_of(**ring), guided=True),
        ("scaling", "Burgers' flux for the reaction"): ensemble(target_of(**burgers), guided=True),
        ("scaling", "two coupled fields"): ensemble(two_fields(), guided=True),
        **{("scaling", f"10 sensors at {n} times"): ensemble(sensors(n), guided=True, paths=100) for n in (20, 200)},
    }


def main() -> None:
    target = target_of()
    peak = {
        ("multiply-add", "floor"): (partial(_products, zeros(16, 48), zeros(48, 48), zeros(16, 48)), 100 * 16 * 48**2)
    }
    times = best_times(ours(target) | theirs(target) | scaling() | peak)
    heading("Task", "Implementation", "Batch", "Microseconds", "Ratio to spdebridge")
    for task in ("forward path", "guided path", "pCN iteration", "gradient"):
        for who in dict.fromkeys(key[1] for key in times if key[0] == task):
            best = min((key for key in times if key[:2] == (task, who)), key=times.__getitem__)
            row(task, who, [*best, 1][2], f"{times[best]:.0f}", f"{times[best] / times[task, 'spdebridge']:.1f}")
    guided, forward = times["guided path", "spdebridge"], times["forward path", "spdebridge"]
    heading("Guided path with", "Microseconds", "Ratio to the paper's grid")
    for (kind, name, *_), time in times.items():
        if kind == "scaling":
            row(name, f"{time:.0f}", f"{time / guided:.1f}")
    rate = times["multiply-add", "floor"]
    transforms, normals = rate * target.model.steps * target.model.basis.modes**2, times["normals", "floor"]
    print(f"\nA gradient costs {times['gradient', 'spdebridge'] / forward:.2f} forward paths.")
    print(
        f"Floor: {transforms:.0f} for the transforms at {1e-3 / rate:.0f} multiply-adds a ns, {normals:.0f} for noise."
    )


if __name__ == "__main__":
    main()
