"""Posteriors of unknowns, wherever they may stand, against a Kalman likelihood on a grid."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest
from affine import Enriched, Interval, Rectangle, discretised, gauss, kalman_filter, simulate
from scipy import stats
from support import LIMIT, changed, mean_and_error, sample

pytestmark = pytest.mark.usefixtures("unchecked_grid")

STEPS, DT, SEEN = 8, 0.125, [2, 4, 6, 8]
ROD, CLAMPED = Interval("neumann", 2, 4, 9), Enriched(Interval("dirichlet", 2, 4, 9))
FLOW = Enriched(ROD)
FINE = Interval("neumann", 2, 12, 25)
PLATE = Rectangle(Interval("neumann", 2, 2, 4), Interval("neumann", 1.5, 2, 3))
AT, ON_PLATE = [0.2, 0.9, 1.6], [[0.2, 0.3], [1.7, 0.4], [0.8, 1.3]]
OMEGA, START = ROD.omega, ROD.project(lambda x: 2 - x)
BASE = {
    "seed": 1,
    "spde": {
        "domain": {"length": 2, "boundary": "neumann"},
        "diffusivity": 0.1,
        "noise": {"kind": "white", "sigma": 0.3},
        "initial": "2 - x",
    },
    "grid": {"modes": 4, "points": 9, "horizon": 1, "steps": STEPS},
    "observation": {"operator": {"kind": "points", "at": AT}, "times": [n * DT for n in SEEN], "noise_sd": 0.1},
    "output": {"paths": 0},
}


def lognormal(median, sd):
    return f"lognormal(log({median}), {sd})", stats.lognorm(sd, scale=median)


def normal(mean, sd):
    return f"normal({mean}, {sd})", stats.norm(mean, sd)


def uniform(a, b):
    return f"uniform({a}, {b})", stats.uniform(a, b - a)


def rod(**changes):
    return discretised(**{"dt": DT, "steps": STEPS, "a": 0.1 * OMEGA**2, "q": 0.09, "mean": START} | changes)


def coupled(grid, kernel):
    return (grid.e * grid.dx) @ kernel @ (grid.e * grid.dx).T


@dataclass
class Case:
    """The functions take each unknown as a column. A prior's law may be a function of the unknowns before it."""

    priors: dict
    overrides: dict
    chain: Callable
    rows: np.ndarray = field(default_factory=lambda: ROD.at(AT))
    sd: Callable = lambda *_: 0.1
    offset: Callable = lambda n, *_: 0.0  # of the readings at step n
    sd_column: tuple = ()

    def unknowns(self, scores):  # (G, P) standard normal scores -> P columns
        values = []
        for (_, law), score in zip(self.priors.values(), scores.T[..., None], strict=True):
            values.append((law(*values) if callable(law) else law).ppf(stats.norm.cdf(score)))
        return values

    def values(self):
        rng = np.random.default_rng(0)
        truth = [value[0] for value in self.unknowns(np.full((1, len(self.priors)), 0.5))]
        path = simulate(self.chain(*truth), rng)
        return np.array([rng.normal(self.rows @ path[n] + self.offset(n, *truth), self.sd(*truth)) for n in SEEN])

    def posterior(self, values):
        """The means, sds and mean absolute deviations of the unknowns. Squares are too skewed for batch means."""
        line = np.linspace(-5, 5, {1: 601, 2: 81}[len(self.priors)])
        scores = np.reshape(np.meshgrid(*[line] * len(self.priors)), (len(self.priors), -1)).T
        unknowns, ones = self.unknowns(scores), np.ones((len(scores), len(self.rows)))
        sds = (ones * self.sd(*unknowns)).T
        data = {
            n: list(zip(self.rows, (ones * own - self.offset(n, *unknowns)).T, sds, strict=True))
            for n, own in zip(SEEN, values, strict=True)
        }
        log_density = kalman_filter(self.chain(*unknowns), data)[0] - (scores**2).sum(axis=1) / 2
        weights = np.exp(log_density - log_density.max())
        assert weights.sum() > 4 ** len(self.priors), "the grid is too coarse for this posterior"
        unknowns, weights = np.hstack(unknowns), weights / weights.sum()
        deviations = np.abs(unknowns - weights @ unknowns)
        return weights @ unknowns, np.sqrt(weights @ deviations**2), weights @ deviations

    def experiment(self, values):
        priors = {name: text for name, (text, _) in self.priors.items()}
        experiment = changed(BASE, spde__parameters=priors, observation__values=values, **self.overrides)
        if self.sd_column:
            lines = [
                f"{n * DT},{x},{value:.17g},{sd}"
                for n, own in zip(SEEN, values, strict=True)
                for x, value, sd in zip(AT, own, self.sd_column, strict=True)
            ]
            table = {"text": "\n".join(["time,x,value,sd", *lines]), "value": "value", "sd": "sd"}
            return changed(experiment, observation__values=table, observation__times=None)
        return experiment


def bump(place):
    x, dx = gauss(0, 2)
    return (np.exp(-(((x - place) / 0.3) ** 2)) * dx) @ ROD.at(x)


def held(value, D):
    lift = CLAMPED.project(lambda x: 1 - x / 2)
    return rod(a=D * CLAMPED.omega**2, q=0.09 * CLAMPED.is_plain, mean=-value * lift, source=lambda n: -value * lift)


# Time in nanoseconds, length in micrometres, and a field of a millionth.
NANO = Interval("neumann", 2e-6, 4, 9)
CASES = {
    "a kernel": Case(
        {"gain": normal(0, 1), "reach": lognormal(0.5, 0.4)},
        {"spde__coupling": {"kernel": "gain * exp(-r / reach) * (1 + x / 4)"}},
        lambda gain, reach: rod(
            slope=coupled(
                ROD,
                gain[..., None] * np.exp(-abs(ROD.x[:, None] - ROD.x) / reach[..., None]) * (1 + ROD.x[:, None] / 4),
            )
        ),
    ),
    "a kernel on a rectangle": Case(
        {"reach": lognormal(0.5, 0.4)},
        {
            "spde__domain__length": [2, 1.5],
            "spde__coupling": {"kernel": "-exp(-(r / reach)^2)"},
            "spde__initial": "2 - x * y",
            "grid__modes": [2, 2],
            "grid__points": [4, 3],
            "observation__operator__at": ON_PLATE,
        },
        lambda reach: rod(
            a=0.1 * PLATE.omega**2,
            mean=PLATE.project(lambda x, y: 2 - x * y),
            slope=coupled(PLATE, -np.exp(-((PLATE.x[:, None] - PLATE.x) ** 2).sum(-1) / reach[..., None] ** 2)),
        ),
        PLATE.at(ON_PLATE),
    ),
    "a Matern range": Case(
        {"range": lognormal(0.1, 0.3)},
        {"spde__noise": {"kind": "matern", "sigma0": 20, "rho": "range", "nu": 1}},
        lambda rho: rod(q=400 * (rho**-2 + (2 * np.pi * OMEGA) ** 2) ** -1.5),
    ),
    "a squared-exponential spectrum": Case(
        {"scale": uniform(0.1, 2), "sigma": lognormal(0.6, 0.3)},
        {"spde__noise": {"kind": "spectrum", "variance": "sigma^2 * exp(-(scale * omega)^2 / 2)"}},
        lambda scale, sigma: rod(q=sigma**2 * np.exp(-((scale * OMEGA) ** 2) / 2)),
    ),
    "a length that takes the noise out of the start's modes": Case(
        {"scale": lognormal(0.2, 0.5)},
        {
            "spde__initial_noise": {"kind": "spectrum", "variance": "exp(-(scale * omega)^2)"},
            "grid": BASE["grid"] | {"modes": 12, "points": 25},
            "observation__operator__at": np.linspace(0.1, 1.9, 8),
        },
        lambda scale: rod(
            a=0.1 * FINE.omega**2, mean=FINE.project(lambda x: 2 - x), spread=np.exp(-((scale * FINE.omega) ** 2))
        ),
        FINE.at(np.linspace(0.1, 1.9, 8)),
    ),
    "a fractional decay": Case(
        {"order": uniform(0.5, 2.5), "loss": uniform(0.1, 1)},
        {"spde__diffusivity": None, "spde__decay": "0.5 * omega^order + loss", "grid__scheme": "exponential"},
        lambda order, loss: rod(a=0.5 * OMEGA**order + loss, scheme="exponential"),
    ),
    "a factor of the start, and its spread": Case(
        {"height": normal(1, 1), "spread": uniform(0, 1)},
        {"spde__initial": "height * (2 - x)", "spde__initial_noise": {"kind": "white", "sigma": "spread"}},
        lambda height, spread: rod(mean=height * START, spread=spread**2),
    ),
    "a bump's place": Case(
        {"place": uniform(0.3, 1.7)},
        {"spde__initial": "exp(-((x - place) / 0.3)^2)"},
        lambda place: rod(mean=bump(place)),
    ),
    "a held value": Case(
        {"top": normal(1, 1), "D": lognormal(0.2, 0.4)},
        {
            "spde__domain__boundary": {"left": {"value": "top * (1 + t)"}, "right": "dirichlet"},
            "spde__diffusivity": "D",
            "spde__initial": 0,
        },
        held,
        CLAMPED.at(AT),
        offset=lambda n, top, D: top * (1 + n * DT) * (1 - np.array(AT) / 2),
    ),
    "noise_sd beside a column of errors": Case(
        {"error": lognormal(0.1, 0.5)},
        {"observation__noise_sd": "error"},
        lambda error: rod(),
        sd=lambda error: np.hypot(error, [0.02, 0.1, 0.3]),
        sd_column=(0.02, 0.1, 0.3),
    ),
    "exact data": Case(
        {"sigma": lognormal(0.3, 0.3), "c": normal(0, 0.5)},
        {"spde__noise__sigma": "sigma", "spde__flux": "c * u", "observation__noise_sd": 0},
        lambda sigma, c: rod(
            a=0.1 * FLOW.omega**2,
            q=sigma**2 * FLOW.is_plain,
            mean=FLOW.project(lambda x: 2 - x),
            slope=c[..., None] * ((FLOW.slopes * FLOW.dx) @ FLOW.e.T),
        ),
        rows=FLOW.at(AT),
        sd=lambda *_: 0.0,
    ),
    "no process noise": Case(
        {"D": lognormal(0.2, 0.4), "error": lognormal(0.1, 0.4)},
        {"spde__noise__sigma": 0, "spde__diffusivity": "D", "observation__noise_sd": "error"},
        lambda D, error: rod(a=D * OMEGA**2, q=0),
        sd=lambda D, error: error,
    ),
    "a hierarchy": Case(
        {"spread": lognormal(1, 0.3), "source": ("normal(0, spread)", lambda spread: stats.norm(0, spread))},
        {"spde__reaction": "source"},
        lambda spread, source: rod(source=lambda n: source * (ROD.e @ ROD.dx)),
    ),
    "nanoseconds": Case(
        {"D": lognormal(2e-4, 0.4), "rate": normal(0, 1e9)},
        {
            "spde__domain__length": 2e-6,
            "spde__diffusivity": "D",
            "spde__reaction": "rate * u",
            "spde__noise__sigma": 1e-5,
            "spde__initial": "2e-6 - x",
            "grid__horizon": 1e-9,
            "observation__operator__at": [1e-6 * x for x in AT],
            "observation__times": [f"{n} * 0.125e-9" for n in SEEN],
            "observation__noise_sd": 1e-7,
        },
        lambda D, rate: rod(
            dt=1e-9 * DT,
            a=D * NANO.omega**2,
            q=1e-10,
            mean=NANO.project(lambda x: 2e-6 - x),
            slope=rate[..., None] * np.eye(4),
        ),
        NANO.at(1e-6 * np.array(AT)),
        sd=lambda *_: 1e-7,
    ),
}


def draws_of(result, names):
    return np.stack([result[f"posterior/{name}"] for name in names], axis=-1)


@pytest.mark.parametrize("draws", [1000, pytest.param(10_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_matches_the_grid(name, draws):
    case = CASES[name]
    values = case.values()
    result = sample("bridge", case.experiment(values), sampler__bridge={"warmup": 200, "draws": draws})
    mean, sd, spread = case.posterior(values)
    z = (draws_of(result, case.priors) - mean) / sd
    estimate, error = mean_and_error(np.concatenate([z, np.abs(z) - spread / sd], axis=-1))
    assert error.max() < 0.15, "too few effective draws for the comparison to mean anything"
    assert np.abs(estimate / error).max() < LIMIT + 0.7


FAMILIES = {
    "normal(-2, 3)": stats.norm(-2, 3),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "halfnormal(2)": stats.halfnorm(scale=2),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "loguniform(1e-3, 10)": stats.loguniform(1e-3, 10),
    "gamma(3, 5)": stats.gamma(3, scale=1 / 5),
    "gamma(0.3, 2)": stats.gamma(0.3, scale=1 / 2),
    "invgamma(3, 5)": stats.invgamma(3, scale=5),
    "exponential(4)": stats.expon(scale=1 / 4),
    "beta(2, 5)": stats.beta(2, 5),
    "beta(0.5, 0.7)": stats.beta(0.5, 0.7),
}
PRIORS = {f"p{i}": text for i, text in enumerate(FAMILIES)}


def test_forward_draws_from_each_family():
    result = sample("forward", BASE, spde__parameters=PRIORS, observation=None, sampler__forward__draws=3000)
    for name, law in zip(PRIORS, FAMILIES.values(), strict=True):
        assert stats.kstest(result[f"prior/{name}"][0], law.cdf).pvalue > 1e-5, PRIORS[name]


def test_data_that_say_nothing_leave_each_family_as_it_is():
    result = sample(
        "bridge",
        BASE,
        spde__parameters=PRIORS,
        spde__reaction=" + ".join(f"sin({name})" for name in PRIORS),
        observation__noise_sd=1e6,
        sampler__bridge={"warmup": 200, "draws": 1000},
    )
    for name, law in zip(PRIORS, FAMILIES.values(), strict=True):
        levels = np.array([0.05, 0.3, 0.7, 0.95])
        share, error = mean_and_error(result[f"posterior/{name}"][..., None] < law.ppf(levels))
        assert error.max() < 0.03
        assert np.abs((share - levels) / error).max() < LIMIT + 0.7, PRIORS[name]
