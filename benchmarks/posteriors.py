"""Families of posteriors that are hard in unrelated ways, with fresh data for each seed.

The linear ones know their exact posterior in one or two unknowns. Others have normal priors, and are integrated out.
"""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

from spdebridge_cli.engine.arrays import Floats

Law = Callable[..., tuple[Floats, Floats]]  # the mean and the covariance of the values, given the watched unknowns


def _quantiles(levels: Floats, points: Floats, density: Floats) -> Floats:
    below = integrate.cumulative_trapezoid(density, points, initial=0)
    return np.interp(levels, below / below[-1], points)


class Case(NamedTuple):
    experiment: dict[str, Any]
    watched: Mapping[str, Any] = MappingProxyType({})  # the prior of each, from scipy
    law: Law | None = None

    def quantiles(self, levels: Floats) -> dict[str, Floats]:
        """Return those of the exact posterior, from a grid in the priors' normal scores that closes in on it."""
        y, priors = np.ravel(self.experiment["observation"]["values"]), [*self.watched.values()]
        axes = [np.linspace(-5, 5, 2000 if len(priors) == 1 else 60)] * len(priors)
        for _ in range(3):
            values = [prior.ppf(stats.norm.cdf(axis)) for prior, axis in zip(priors, axes, strict=True)]
            log_density = -sum(np.meshgrid(*(axis**2 / 2 for axis in axes), indexing="ij"))
            for place in np.ndindex(log_density.shape):
                mean, covariance = self.law(*(column[i] for column, i in zip(values, place, strict=True)))
                root = np.linalg.cholesky(covariance + 1e-12 * covariance.max() * np.eye(len(y)))
                log_density[place] -= np.sum(np.linalg.solve(root, y - mean) ** 2) / 2 + np.log(root.diagonal()).sum()
            margins = [np.exp(log_density - log_density.max())]
            if len(priors) == 2:
                margins = [np.trapezoid(margins[0], axes[other], axis=other) for other in (1, 0)]
            scores = [*map(partial(_quantiles, levels), axes, margins)]
            axes = [_quantiles(np.linspace(0, 1, len(a)), a, m**0.4 + 1e-4) for a, m in zip(axes, margins, strict=True)]
        return {name: p.ppf(stats.norm.cdf(s)) for (name, p), s in zip(self.watched.items(), scores, strict=True)}


class Rod:
    """Sensors on the unit interval with closed ends, each read after every step."""

    def __init__(self, modes: int, places: Any, steps: int, dt: float) -> None:
        self.omega, self.places, self.times = np.pi * np.arange(modes), np.array(places), dt * np.arange(1, steps + 1)
        self.rows = np.cos(np.outer(self.places, self.omega)) * np.where(self.omega, 2**0.5, 1)
        self.eye = np.eye(steps * len(self.places))
        self.same_sensor = np.kron(np.ones((steps, steps)), np.eye(len(self.places)))

    def covariance(self, rates: Any, noise: Any, start: Any = 0) -> Floats:
        a, t = (rates + 0 * self.omega)[:, None, None], self.times
        gained = -np.exp(-a * np.abs(t[:, None] - t)) * np.expm1(-2 * a * np.minimum.outer(t, t)) / (2 * a)
        by_mode = np.reshape(noise, (-1, 1, 1)) * gained + np.reshape(start, (-1, 1, 1)) * np.exp(-a * (t[:, None] + t))
        pairs = self.rows.T[:, :, None] * self.rows.T[:, None]
        return np.tensordot(by_mode, pairs, (0, 0)).swapaxes(1, 2).reshape(self.eye.shape)

    def response(self, rates: Any, source: Any) -> Floats:
        """Return the readings under a steady source, which is given by its modes."""
        return (-np.expm1(-np.outer(self.times, rates + 0 * self.omega)) / rates * source @ self.rows.T).ravel()

    def case(
        self, rng: np.random.Generator, priors: dict[str, Any], truth: Any, law: Law, data: Any, **spde: Any
    ) -> Case:
        """The first unknowns are watched, as many as `truth` has values. `data` is a likelihood or a noise's sd."""
        values = rng.multivariate_normal(*law(*truth), method="eigh").reshape(len(self.times), -1)
        key = "likelihood" if "(" in str(data) else "noise_sd"
        watched = {name: eval(text, FROM_SCIPY) for name, text in [*priors.items()][: len(truth)]}
        experiment = {
            "spde": {"parameters": priors, "domain": {"length": 1, "boundary": "neumann"}, **spde},
            "grid": {"modes": len(self.omega), "horizon": self.times[-1], "steps": len(self.times)},
            "observation": {"operator": {"kind": "points", "at": self.places}, "times": self.times, key: data},
        }
        experiment["grid"]["scheme"], experiment["observation"]["values"] = "exponential", values
        return Case(experiment, watched, law)


FROM_SCIPY = {
    "loguniform": stats.loguniform,
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
    "normal": stats.norm,
    "halfnormal": lambda sd: stats.halfnorm(scale=sd),
    "uniform": lambda a, b: stats.uniform(a, b - a),
}


def white(sigma: Any) -> dict[str, Any]:
    return {"kind": "white", "sigma": sigma}


def by_sensor(prior: str) -> dict[str, str]:
    return {"prior": prior, "by": "sensor"}


def plateau(rod: Rod, error: str, sigma: str, truth: Any, rng: np.random.Generator) -> Case:
    unit = rod.covariance(1 + 0.1 * rod.omega**2, 1)

    def law(error: float, sigma: float) -> tuple[Floats, Floats]:
        return 0 * unit[0], sigma**2 * unit + error**2 * rod.eye

    priors = {"error": error, "sigma": sigma}
    return rod.case(rng, priors, truth, law, "error", diffusivity=0.1, damping=1, noise=white("sigma"))


def slow_rate(rng: np.random.Generator) -> Case:
    rod = Rod(1, [0.5], 20, 0.2)

    def law(rate: float, sigma: float) -> tuple[Floats, Floats]:
        return 0 * rod.times, rod.covariance(rate, sigma**2) + 0.01 * rod.eye

    priors = {"rate": "loguniform(1e-5, 100)", "sigma": "lognormal(0, 1)"}
    return rod.case(rng, priors, (1.5, 1), law, 0.1, damping="rate", noise=white("sigma"))


def funnel(sensors: int, truth: Any, rng: np.random.Generator) -> Case:
    rod = Rod(4, (np.arange(sensors) + 0.5) / sensors, 48 // sensors, 0.25)
    field = rod.covariance(1 + 0.1 * rod.omega**2, 0.04)

    def law(tau: float, error: float) -> tuple[Floats, Floats]:
        return 0 * field[0], field + tau**2 * rod.same_sensor + error**2 * rod.eye

    priors = {"tau": "halfnormal(1)", "error": "lognormal(-2, 1)", "b": by_sensor("normal(0, tau)")}
    return rod.case(rng, priors, truth, law, "normal(u + b, error)", diffusivity=0.1, damping=1, noise=white(0.2))


def funnel_of_modes(rng: np.random.Generator) -> Case:
    rod, members = Rod(6, (np.arange(6) + 0.5) / 6, 2, 0.5), [f"s{j}" for j in range(6)]
    common = (np.exp(-0.1 * rod.times)[:, None] * rod.rows.sum(axis=1)).ravel()

    def law(tau: float) -> tuple[Floats, Floats]:
        return 0 * common, rod.covariance(0.1, 1e-4, tau**2) + 4 * np.outer(common, common) + 0.25 * rod.eye

    priors = {"tau": "halfnormal(2)", "mu": "normal(0, 2)", **dict.fromkeys(members, "normal(mu, tau)")}
    return rod.case(rng, priors, (0.4,), law, 0.5, damping=0.1, initial={"modes": members}, noise=white(0.01))


def offsets(sensors: int, rng: np.random.Generator) -> Case:
    rod = Rod(4, (np.arange(sensors) + 0.5) / sensors, max(2, 36 // sensors), 0.25)

    def law(D: float) -> tuple[Floats, Floats]:
        return 0 * rod.eye[0], rod.covariance(0.1 + D * rod.omega**2, 0.04) + 0.04 * rod.same_sensor + 9e-4 * rod.eye

    priors = {"D": "lognormal(-2.3, 0.7)", "b": by_sensor("normal(0, 0.2)")}
    return rod.case(rng, priors, (0.1,), law, "normal(u + b, 0.03)", diffusivity="D", damping=0.1, noise=white(0.2))


def gain(steps: int, error: float, rng: np.random.Generator) -> Case:
    rod = Rod(1, [0.5], steps, 0.1)
    unit, rise = rod.covariance(1, 1), rod.response(1, 1)

    def law(gain: float, sigma: float) -> tuple[Floats, Floats]:
        return 20 * gain * rise, gain**2 * (sigma**2 * unit + 4 * np.outer(rise, rise)) + error**2 * rod.eye

    priors = {"gain": "lognormal(0, 0.1)", "sigma": "lognormal(-2.3, 0.5)", "level": "normal(20, 2)"}
    likelihood = f"normal(gain * u, {error})"
    return rod.case(rng, priors, (1.05, 0.1), law, likelihood, damping=1, reaction="level", noise=white("sigma"))


def source(priors: dict[str, str], truth: Any, formula: str, modes: Any, rng: np.random.Generator) -> Case:
    """`modes` gives the source's mean and its sd, each in the first two modes."""
    rod = Rod(2, [0.1, 0.8], 10, 0.3)
    noise = rod.covariance(1, 0.01) + 0.0025 * rod.eye

    def law(*values: float) -> tuple[Floats, Floats]:
        mean, sd = (rod.response(1, np.array(part)) for part in modes(*values))
        return mean, noise + np.outer(sd, sd)

    return rod.case(rng, priors, truth, law, 0.05, damping=1, reaction=formula, noise=white(0.1))


def frequency(rng: np.random.Generator) -> Case:
    rod = Rod(1, [0.5], 40, 0.1)
    noise, lags = rod.covariance(1, 0.01) + 0.0025 * rod.eye, rod.times[:, None] - rod.times
    memory = (lags >= 0) * np.exp(-np.abs(lags)) * -np.expm1(-0.1)

    def law(k: float) -> tuple[Floats, Floats]:
        return memory @ (3 * np.cos(k * (rod.times - 0.1))), noise

    spde = {"damping": 1, "reaction": "3 * cos(k * t)", "noise": white(0.1)}
    return rod.case(rng, {"k": "uniform(0, 25)"}, (rng.uniform(2, 20),), law, 0.05, **spde)


def spectrum(formula: str, shape: Any, error: float, rng: np.random.Generator) -> Case:
    rod = Rod(24, np.sort(rng.random(15)), 3, 0.5)

    def law(sigma: float, L: float) -> tuple[Floats, Floats]:
        return 0 * rod.eye[0], rod.covariance(1, sigma**2 * shape(L * rod.omega)) + error**2 * rod.eye

    noise = {"kind": "spectrum", "variance": f"sigma^2 * {formula}"}
    priors = {"sigma": "lognormal(0, 1)", "L": "lognormal(-2.3, 1)"}
    return rod.case(rng, priors, (1, 0.1), law, error, damping=1, noise=noise)


def heated(priors: dict[str, str], level: float, error: float, rng: np.random.Generator) -> Case:
    """An unknown diffusivity, and a source whose size has the sd `level`."""
    rod = Rod(3, [0.1, 0.5, 0.8], 16, 0.2)

    def law(D: float) -> tuple[Floats, Floats]:
        rates = 0.2 + D * rod.omega**2
        rise = rod.response(rates, np.array([1, 0.5**0.5, 0]))
        return 3 * rise, rod.covariance(rates, 0.09) + level**2 * np.outer(rise, rise) + error**2 * rod.eye

    spde = {"diffusivity": "D", "damping": 0.2, "reaction": "f * (1 + cos(pi * x))", "noise": white(0.3)}
    return rod.case(rng, priors | {"f": f"normal(3, {level})"}, (0.03,), law, error, **spde)


def cut_off(rng: np.random.Generator) -> Case:
    case = heated({"D": "halfnormal(0.1)"}, 1, 3, rng)
    case.experiment["spde"]["parameters"]["D"] = "normal(0, 0.1)"  # of which a diffusivity takes the upper half
    return case


def nonlinear(priors: dict[str, str], data: str, rng: np.random.Generator, **spde: Any) -> Case:
    truth = {"D": 0.05, "g": 1.5, "f": 0.7, "sigma": 0.15, "error": 0.05, "k": 3.0}
    equation = {"diffusivity": "D", "reaction": "g * u * (1 - u^2) + f * cos(k * x)", "initial": "cos(pi * x / 2)"}
    equation |= {"noise": {"kind": "spectrum", "variance": "sigma^2 / j"}, **spde}
    sensors = {"operator": {"kind": "points", "at": np.linspace(0.1, 1.9, 6)}, "times": np.arange(1, 13) / 8}
    sensors |= {"likelihood" if "(" in data else "noise_sd": data, "seed": int(rng.integers(2**31))}
    return Case(
        {
            "spde": {"parameters": truth | priors, "domain": {"length": 2, "boundary": "neumann"}, **equation},
            "grid": {"modes": 8, "points": 17, "horizon": 1.5, "steps": 24},
            "observation": sensors | {"truth": {name: truth[name] for name in priors}},
        }
    )


def wells(priors: dict[str, str], modes: int, horizon: float, rng: np.random.Generator) -> Case:
    """A bistable field that is seen only at the end."""
    equation = {"diffusivity": 0.05, "reaction": "depth * (u - u^3)", "noise": white(0.4), "initial": 0.05}
    return Case(
        {
            "spde": {"parameters": {"depth": 3} | priors, "domain": {"length": 2}, **equation},
            "grid": {"modes": modes, "horizon": horizon, "steps": round(12 * horizon)},
            "observation": {"operator": {"kind": "projection", "modes": 1}, "values": [rng.normal(0, 0.1)]},
        }
    )


ALL = "D", "g", "f", "sigma", "error"
SOME = {"D": "lognormal(-3, 1)", "g": "lognormal(0, 0.5)", "sigma": "lognormal(-2, 0.5)"}
TANK, TWO = Rod(1, [0.5], 40, 0.5), "sqrt(2) * cos(pi * x)"
FAMILIES: dict[str, Callable[[np.random.Generator], Case]] = {
    "plateau of the error": partial(plateau, TANK, "loguniform(1e-5, 10)", "loguniform(0.1, 10)", (0.2, 0.7)),
    "plateau of both noises": partial(plateau, TANK, "loguniform(1e-5, 10)", "loguniform(1e-4, 10)", (0.3, 0.5)),
    "plateau in a field": partial(plateau, Rod(6, [0.1, 0.4, 0.7], 12, 0.3), *["halfnormal(1)"] * 2, (0.05, 0.5)),
    "plateau of a rate": slow_rate,
    "funnel, weak data": partial(funnel, 8, (0.1, 0.3)),
    "funnel, strong data": partial(funnel, 6, (0.5, 0.02)),
    "funnel of modes": funnel_of_modes,
    "6 offsets": partial(offsets, 6),
    "30 offsets": partial(offsets, 30),
    "ridge of a gain": partial(gain, 100, 0.01),
    "ridge of a gain, noisy": partial(gain, 40, 0.1),
    "ridge of a product": partial(
        source, {"a": "lognormal(0, 0.3)", "b": "normal(2, 0.5)"}, (1,), "a * b", lambda a: ([2 * a, 0], [a / 2, 0])
    ),
    "symmetry of a sign": partial(source, {"a": "normal(0.8, 1)"}, (1,), "a^2", lambda a: ([a * a, 0], [0, 0])),
    "symmetry of an exchange": partial(
        source,
        {"a": "lognormal(0, 1)", "b": "lognormal(0.3, 1)"},
        (0.6, 2),
        f"a + b + a * b * {TWO}",
        lambda a, b: ([a + b, a * b], [0, 0]),
    ),
    "frequency": frequency,
    "rough field": partial(spectrum, "1 / (1 + (L * omega)^2)", lambda k: 1 / (1 + k**2), 0.1),
    "smooth field": partial(spectrum, "exp(-(L * omega)^2)", lambda k: np.exp(-(k**2)), 0.05),
    "precise record": partial(heated, {"D": "lognormal(-3, 1)"}, 2, 0.005),
    "vague, linear": partial(heated, {"D": "loguniform(1e-6, 1e4)"}, 300, 0.1),
    "cut off": cut_off,
    "vague, nonlinear": partial(nonlinear, dict.fromkeys(ALL, "halfnormal(100)"), "error"),
    "eight decades": partial(nonlinear, dict.fromkeys(ALL, "loguniform(1e-5, 1e3)"), "error"),
    "vaguest": partial(nonlinear, dict.fromkeys(ALL, "gamma(0.001, 0.001)"), "error"),
    "vague signs": partial(nonlinear, dict.fromkeys("Dgf", "normal(0, 100)"), "error"),
    "symmetry of two signs": partial(
        nonlinear,
        {"f": "normal(0.5, 1)", "g": "normal(1, 2)"},
        "error",
        reaction="g^2 * u * (1 - u^2) + f * g * cos(k * x)",
    ),
    "symmetry of two waves": partial(
        nonlinear, dict.fromkeys("fk", "lognormal(0, 1)"), "error", reaction="cos(f * x) + cos(k * x) - u"
    ),
    "paths blow up": partial(nonlinear, {"g": "normal(-30, 15)", "f": "uniform(0, 1000)"}, "error"),
    "wave number": partial(nonlinear, {"k": "uniform(0, 20)", "D": SOME["D"]}, "error"),
    "counts": partial(nonlinear, SOME, "poisson(5 * exp(u))"),
    "outliers": partial(nonlinear, SOME | {"error": "lognormal(-3, 1)"}, "student_t(1.5, u, error)"),
    "wells of unknown depth": partial(wells, {"depth": "lognormal(1, 0.3)"}, 4, 2),
    "two wells": partial(wells, {}, 1, 6),
}
