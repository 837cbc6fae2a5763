"""The paper's Allen-Cahn scheme in other libraries. Each builder returns a call that draws its own noise."""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pde

from spdebridge_cli.engine.guides.guide import Guide
from spdebridge_cli.engine.model import Model

jax.config.update("jax_enable_x64", True)
ZETA, ETA = 10.0, 2e-3


class Scheme:
    """One step in numpy or jax.numpy, with dense transforms and the diagonal guide of a projection."""

    def __init__(self, model: Model, guide: Guide, xp: Any) -> None:
        self.model, self.xp, self.k = model, xp, guide.span(1).stop - guide.span(1).start
        self.E, self.Phi, self.s, _ = (table[0] for table in model.step)
        self.to_grid = model.basis.axes[0].matrix
        self.to_modes = np.ascontiguousarray((model.basis.weights * self.to_grid).T)
        rows = guide.rows.A, guide.rows.b, 1 / (1 + guide.rows.c)
        self.tables = [table[guide.first[1] :].reshape(model.steps, self.k) for table in rows]

    def drift(self, x: Any) -> Any:
        u = x @ self.to_grid
        return self.Phi * ((ZETA * (u - u * u * u)) @ self.to_modes)

    def forward(self, x: Any, w: Any) -> Any:
        return self.E * x + self.drift(x) + self.s * w

    def guided(self, x: Any, w: Any, A: Any, b: Any, shrink: Any) -> tuple[Any, Any]:
        free, pushed, noise, k = self.E * x, self.drift(x), self.s * w, self.k
        r0, d = b - A * free[..., :k], A * pushed[..., :k]
        pull = self.s[:k] ** 2 * A * (r0 - d - shrink * A * noise[..., :k])
        x = free + pushed + noise
        return self.xp.concatenate([x[..., :k] + pull, x[..., k:]], axis=-1), (d * (r0 - d / 2)).sum(axis=-1)


def numpy_sweep(scheme: Scheme, w: Any) -> Any:  # (N, ..., J) -> log Psi
    x, log_weight = np.zeros_like(w[0]), 0
    for row in zip(w, *scheme.tables, strict=True):
        x, gain = scheme.guided(x, *row)
        log_weight += gain
    return log_weight


def numpy_pcn(scheme: Scheme, beta: float) -> Callable[[], None]:
    rng = np.random.default_rng(0)
    state = [w := rng.standard_normal(scheme.model.shape), numpy_sweep(scheme, w)]

    def iterate() -> None:
        w = np.sqrt(1 - beta**2) * state[0] + beta * rng.standard_normal(scheme.model.shape)
        if np.log(rng.random()) < (log_weight := numpy_sweep(scheme, w)) - state[1]:
            state[:] = w, log_weight

    return iterate


def jax_sweep(scheme: Scheme, w: Any) -> Any:  # (N, batch, J) -> log Psi
    return jax.lax.scan(lambda x, row: scheme.guided(x, *row), jnp.zeros_like(w[0]), (w, *scheme.tables))[1].sum(axis=0)


def _ready(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    compiled = jax.jit(function)
    return lambda: jax.block_until_ready(compiled(*arguments))


def jax_paths(scheme: Scheme, batch: int, generator: str, guided: bool) -> Callable[[], Any]:
    """The noise is drawn step by step, so that it stays in cache."""
    N, J = scheme.model.shape

    def step(x: Any, row: Any) -> tuple[Any, Any]:
        w = jax.random.normal(row[0], (batch, J))
        return scheme.guided(x, w, *row[1:]) if guided else (scheme.forward(x, w), None)

    def paths(key: Any) -> Any:
        return jax.lax.scan(step, jnp.zeros((batch, J)), (jax.random.split(key, N), *scheme.tables))

    return _ready(paths, jax.random.key(0, impl=generator))


def jax_pcn(scheme: Scheme, w: Any, beta: float, generator: str) -> Callable[[], Any]:
    def iterate(key: Any, w: Any, log_weight: Any) -> tuple[Any, Any]:
        noise, coin = jax.random.split(key)
        proposal = np.sqrt(1 - beta**2) * w + beta * jax.random.normal(noise, w.shape)
        proposed = jax_sweep(scheme, proposal)
        accept = jnp.log(jax.random.uniform(coin, proposed.shape)) < proposed - log_weight
        return jnp.where(accept[:, None], proposal, w), jnp.where(accept, proposed, log_weight)

    return _ready(iterate, jax.random.key(0, impl=generator), jnp.asarray(w), jax_sweep(scheme, w))


def jax_gradient(scheme: Scheme, w: Any) -> Callable[[], Any]:
    return _ready(jax.value_and_grad(lambda w: jax_sweep(scheme, w).sum()), jnp.asarray(w))


def diffrax_paths(scheme: Scheme, batch: int) -> Callable[[], Any]:
    """Euler-Maruyama on the drift and diffusion that make it the semi-implicit scheme."""
    model = scheme.model

    def path(key: Any) -> Any:
        brownian = diffrax.UnsafeBrownianPath(model.x0.shape, key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: ((scheme.E - 1) * x + scheme.drift(x)) / model.dt),
            diffrax.ControlTerm(
                lambda *_: lineax.DiagonalLinearOperator(jnp.asarray(scheme.s / model.dt**0.5)), brownian
            ),
        )
        solve = partial(diffrax.diffeqsolve, adjoint=diffrax.ForwardMode(), max_steps=model.steps + 1)
        return solve(terms, diffrax.Euler(), 0, model.duration, model.dt, jnp.asarray(model.x0)).ys[0]

    return _ready(jax.vmap(path), jax.random.split(jax.random.key(0), batch))


def py_pde_path(model: Model) -> Callable[[], Any]:
    """Finite differences on as many cells, with white noise: the Matern spectrum is flat to 2e-5 on this grid."""
    grid = pde.CartesianGrid([[0, np.pi]], model.basis.points)
    variance = model.by_mode(model.noise)[0]
    equation = pde.PDE({"u": f"{ETA} * laplace(u) + {ZETA} * (u - u**3)"}, bc={"value": 0}, noise=variance)
    field = pde.ScalarField(grid)
    stepper = pde.solvers.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(field, model.dt)

    def path() -> Any:
        field.data[:] = 0
        stepper(field, 0, model.duration)
        return field.data

    return path
