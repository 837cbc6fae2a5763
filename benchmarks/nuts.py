"""Four fits as a NumPyro user would write them: `python nuts.py NAME ARRAYS.npz OUT.npz`.

The path is non-centred, stepped by `lax.scan` with dense transforms, and ends at the last observation. The unknowns
get a dense mass matrix, and the chains run in parallel, one for each core. It draws until the unknowns have converged.
"""

import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, sample
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median

CHAINS, WARMUP, BLOCK, RHAT, ESS = len(os.sched_getaffinity(0)), 500, 100, 1.01, 400
numpyro.set_host_device_count(CHAINS)
numpyro.enable_x64()


def lognormal(name, median, spread):
    return sample(name, distributions.LogNormal(np.log(median), spread))


def readings(given, x0, decay, variance, reaction):
    """By the second-order scheme. `reaction` takes the modes, and the middle of the step."""
    steps, to_modes = given["steps"], np.ascontiguousarray((given["weights"] * given["to_grid"]).T)
    times = given["times"][: steps[-1] + 1]
    lengths, kinds = np.unique(np.diff(times).round(12), return_inverse=True)
    dt = lengths[:, None]
    z = -dt * jnp.maximum(decay, 1e-9)
    E, Phi, s = jnp.exp(z), dt * jnp.expm1(z) / z, jnp.sqrt(variance * dt * jnp.expm1(2 * z) / (2 * z))
    late = dt * jnp.where(z > -1e-4, 0.5 + z / 6, (jnp.expm1(z) - z) / z**2)
    w = sample("w", distributions.Normal().expand([steps[-1], len(decay)]).to_event(2))

    def step(x, row):
        t, k, noise = row
        first = reaction(x, t) @ to_modes
        predicted = E[k] * x + Phi[k] * first
        x = predicted + late[k] * (reaction(predicted, t) @ to_modes - first) + noise
        return x, x

    rows = (times[1:] + times[:-1]) / 2, kinds, given["is_noisy"] * s[kinds] * w
    path, seen = jnp.vstack([x0, jax.lax.scan(step, x0, rows)[1]]), ~np.isnan(given["values"])
    return (path[steps] @ given["rows"].T)[np.nonzero(seen)[0], given["site"][seen]], seen


def start(given, sd):
    return given["x0"] + given["is_noisy"] * sd * sample("start", distributions.Normal().expand([len(sd)]).to_event(1))


def scratch_assay(given):
    D, growth, capacity = lognormal("D", 500, 1), lognormal("growth", 0.04, 1), lognormal("capacity", 15, 0.5)
    sigma, error, omega = lognormal("sigma", 3, 1), lognormal("error", 1, 1), given["omega"]

    def reaction(x, _):
        u = x @ given["to_grid"]
        return growth * u * (1 - jnp.abs(u) / capacity)

    x0, variance = start(given, 15 / np.hypot(1, 150 * omega)), sigma**2 / (1 + (80 * omega) ** 2)
    u, seen = readings(given, x0, D * omega**2, variance, reaction)
    sample("y", distributions.Normal(u, error), obs=given["values"][seen])


def rod_fit(given):
    kappa, power = lognormal("kappa", 0.02, 1), sample("power", distributions.Uniform(0, 10))
    loss, sigma = (sample(name, distributions.HalfNormal(0.5)) for name in ("loss", "sigma"))
    error, omega, heater = lognormal("error", 0.1, 1), given["omega"], np.exp(-(((given["x"] - 0.3) / 0.1) ** 2))

    def reaction(x, t):
        return jnp.where(t < 1.2, power, 0) * heater - loss * ((1 + x @ given["to_grid"]) ** 4 - 1)

    u, seen = readings(given, given["x0"], kappa * omega**2, sigma**2 / (1 + (omega / 15) ** 2), reaction)
    sample("y", distributions.Normal(u, error), obs=given["values"][seen])


def invasion(given):
    D, growth, capacity = lognormal("D", 8, 0.5), lognormal("growth", 0.5, 0.5), lognormal("capacity", 10, 1)
    sigma, omega = lognormal("sigma", 1, 0.5), given["omega"]

    def reaction(x, _):
        return D * (x @ given["to_slopes"]) ** 2 + growth * (1 - jnp.exp(x @ given["to_grid"]) / capacity)

    x0, variance = start(given, 20**0.5 / (1 + (15 * omega) ** 2)), sigma**2 / (1 + (8 * omega) ** 2) ** 2
    u, seen = readings(given, x0, D * omega**2, variance, reaction)
    sample("y", distributions.Poisson(given["covariate_effort"][seen] * jnp.exp(u)), obs=given["values"][seen])


def wall(given):
    """The equation is linear, symmetric and without noise, so one eigendecomposition gives the field at all times."""
    K = 0.1 * jnp.exp(sample("z", distributions.Normal().expand([len(given["waves"])]).to_event(1)) @ given["waves"])
    for name, value in zip(given["names"], K[-3:], strict=True):
        numpyro.deterministic(str(name), value)
    slopes, left = given["to_slopes"], given["left"]
    rates, modes = jnp.linalg.eigh(slopes * given["weights"] * K[:-3] @ slopes.T + 3 * np.outer(left, left))
    path = -jnp.expm1(-given["times"][given["steps"], None] * rates) * (3 * left @ modes / rates) @ modes.T
    sample("y", distributions.Normal(path @ given["rows"].T, 0.01), obs=given["values"])


def main(name, source, target):
    given, model = (
        dict(np.load(source)),
        {"scratch_assay": scratch_assay, "rod_fit": rod_fit, "invasion": invasion, "wall": wall}[name],
    )
    names = tuple(map(str, given["names"]))
    kernel = NUTS(lambda: model(given), dense_mass=[("z",) if name == "wall" else names], init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=BLOCK, num_chains=CHAINS, progress_bar=False)
    mcmc.warmup(jax.random.key(1))
    blocks, seconds, gradients = [], [], 0
    while True:
        jax.block_until_ready(mcmc.post_warmup_state)
        began = time.perf_counter()
        mcmc.run(mcmc.post_warmup_state.rng_key, extra_fields=("num_steps",))
        blocks.append(np.stack([mcmc.get_samples(group_by_chain=True)[name] for name in names], axis=-1))
        seconds.append(time.perf_counter() - began)
        gradients += int(mcmc.get_extra_fields()["num_steps"].sum())
        mcmc.post_warmup_state, draws = mcmc.last_state, np.hstack(blocks)
        if len(blocks) > 1 and split_gelman_rubin(draws).max() <= RHAT and effective_sample_size(draws).min() >= ESS:
            break
    # The quickest block is one that compiled nothing.
    np.savez(target, draws=draws, seconds=min(seconds) * len(blocks), gradients=gradients)


if __name__ == "__main__":
    main(*sys.argv[1:])
