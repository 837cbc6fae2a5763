"""Held and open ends, transport, several fields and awkward data, against a Kalman smoother."""

import numpy as np
import pytest
from affine import Enriched, Interval, discretised, gauss, kalman_filter, kalman_smoother, simulate
from support import assert_moments, changed, sample

from spdebridge_cli import InputError

pytestmark = pytest.mark.usefixtures("unchecked_grid")

LENGTH, J, M, STEPS, DT = 2, 3, 7, 8, 0.125
K = J + 2  # with the added modes
TIMES = [0, 3, 4, 7]  # in steps
HELD = {"left": lambda t: np.array([1 + t, 0]), "right": lambda t: np.array([0.5, np.sin(3 * t)])}
ENDS = {
    "dirichlet": {"left": {"value": {"u": "1 + t"}}, "right": {"value": {"u": 0.5, "v": "sin(3 * t)"}}},
    "dirichlet-neumann": {"left": {"value": {"u": "1 + t"}}, "right": {"inflow": {"u": "0.4 * (2 - u) + 0.1 * v"}}},
    "neumann-dirichlet": {
        "left": {"inflow": {"u": "0.4 * (2 - u) + 0.1 * v"}},
        "right": {"value": {"u": 0.5, "v": "sin(3 * t)"}},
    },
}
FIELDS = {
    "u": {
        "diffusivity": 0.1,
        "damping": 0.3,
        "flux": "0.3 * u",
        "reaction": "x * t - 0.8 * v",
        "noise": {"kind": "white", "sigma": 0.4},
        "initial": "1 - x^2 / 8",
        "initial_noise": {"kind": "spectrum", "variance": "0.2 / j"},
    },
    "v": {"diffusivity": 0.02, "reaction": "0.7 * u - 0.2 * v_x", "initial": "x * (2 - x)"},
}
OPERATORS = {
    "points": {"at": [0.3, 1.1, 2]},
    "windows": {"over": [[0, 0.4], [0.3, 1.5], [1.7, 2]]},
    "averages": {"weights": ["x", "exp(-x)", "cos(2 * x)"]},
    "projection": {"modes": [3, 1, 2]},
}


class TwoFields:
    """The state is the modes of u and then of v, each less its lift."""

    def __init__(self, ends, scheme):
        self.ends, self.grid = ends, Enriched(Interval(ends, LENGTH, J, M, closed=ends == "dirichlet"))
        j, omega, nothing, noisy = np.arange(1, K + 1), self.grid.omega, np.zeros(K), self.grid.is_plain
        start = self.grid.project(lambda x: [1 - x**2 / 8, x * (2 - x)] - self.lift(0, x))
        self.chain = discretised(
            DT,
            STEPS,
            a=np.r_[0.1 * omega**2 + 0.3, 0.02 * omega**2],
            q=np.r_[0.16 * noisy, nothing],
            mean=start.ravel(),
            spread=np.r_[0.2 / j * noisy, nothing],
            slope=np.transpose([self.drift(0, unit) - self.drift(0, 0 * unit) for unit in np.eye(2 * K)]),
            source=lambda n: self.drift(n * DT, np.zeros(2 * K)),
            scheme=scheme,
        )

    def lift(self, t, x):  # (fields, len(x))
        left, right = (HELD[end](t)[:, None] for end in HELD)
        share = {"dirichlet": x / LENGTH, "dirichlet-neumann": 0 * x, "neumann-dirichlet": 1 + 0 * x}[self.ends]
        return left + (right - left) * share

    def drift(self, t, state):
        grid, modes = self.grid, state.reshape(2, K)
        u, v = modes @ grid.e + self.lift(t, grid.x)
        v_x = modes[1] @ grid.slopes + np.diff(self.lift(t, np.arange(2)))[1]
        F = ([grid.x * t - 0.8 * v, 0.7 * u - 0.2 * v_x] * grid.dx) @ grid.e.T
        F[0] += (0.3 * u * grid.dx) @ grid.slopes.T
        if self.ends != "dirichlet":
            end = np.array([0 if self.ends.startswith("neumann") else LENGTH])
            u, v = modes @ grid.at(end).T + self.lift(t, end)
            F[0] += (0.4 * (2 - u) + 0.1 * v) * grid.at(end)[0]
        before, after = (grid.project(lambda x, t=t: self.lift(t, x)) for t in (t, t + DT))
        return (F - (after - before) / DT - [[0.3], [0]] * (before + after) / 2).ravel()

    def rules(self, kind):
        """Each sensor as nodes and weights."""
        x, dx = gauss(0, LENGTH)
        windows = [gauss(*ends) for ends in OPERATORS["windows"]["over"]]
        return {
            "points": [(np.array([at]), np.ones(1)) for at in OPERATORS["points"]["at"]],
            "windows": [(x, dx / dx.sum()) for x, dx in windows],
            "averages": [(x, weight * dx) for weight in (x, np.exp(-x), np.cos(2 * x))],
            "projection": [(x, self.grid.at(x)[:, j - 1] * dx) for j in OPERATORS["projection"]["modes"]],
        }[kind]


def two_fields(ends, kind, field="u", scheme="semi-implicit"):
    """The experiment, its log evidence, and the means and sds of both fields on the points."""
    model, rng, i = TwoFields(ends, scheme), np.random.default_rng(0), "uv".index(field)
    truth, sds, rules = simulate(model.chain, rng), [0.1, 0 if field == "u" else 0.02, 0.2], model.rules(kind)
    rows = np.kron(np.eye(2)[i], [dx @ model.grid.at(x) for x, dx in rules])
    of_modes = rng.normal(truth[TIMES] @ rows.T, sds)
    of_lifts = [[dx @ model.lift(n * DT, x)[i] for x, dx in rules] for n in TIMES]
    experiment = {
        "seed": 1,
        "spde": {"domain": {"length": LENGTH, "boundary": ENDS[ends]}, "fields": FIELDS},
        "grid": {"modes": J, "points": M, "horizon": 1, "steps": STEPS, "scheme": scheme},
        "observation": {
            "operator": {"kind": kind, "field": field, **OPERATORS[kind]},
            "times": [n * DT for n in TIMES],
            "noise_sd": sds,
            "values": of_modes + of_lifts,
        },
        "sampler": {"guide": {"draws": 20}, "bridge": {"warmup": 100, "draws": 400}},
        "output": {"paths": 400},
    }
    data = {n: list(zip(rows, values, sds, strict=True)) for n, values in zip(TIMES, of_modes, strict=True)}
    log_evidence, means, covariances = kalman_smoother(model.chain, data)
    on_points = np.kron(np.eye(2), model.grid.at(model.grid.plain.x).T)
    lifts = [model.lift(n * DT, model.grid.plain.x).ravel() for n in range(STEPS + 1)]
    variances = np.einsum("im,nij,jm->nm", on_points, covariances, on_points)
    return experiment, log_evidence, means @ on_points + lifts, np.sqrt(variances.clip(0))


@pytest.mark.parametrize(("field", "scheme"), [("u", "semi-implicit"), ("v", "exponential")])
@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("ends", ENDS)
def test_each_operator_reads_the_real_field_and_the_evidence_is_exact(ends, kind, field, scheme):
    experiment, log_evidence, *_ = two_fields(ends, kind, field, scheme)
    assert sample("guide", experiment).attrs["log_evidence"] == pytest.approx(log_evidence, abs=1e-7)


@pytest.mark.parametrize(
    ("ends", "kind", "guiding"),
    [
        ("dirichlet", "windows", "auto"),
        ("dirichlet-neumann", "points", "discrete"),
        ("neumann-dirichlet", "projection", "auto"),
    ],
)
def test_bridges_of_two_fields_match_the_smoother(ends, kind, guiding):
    experiment, _, mean, sd = two_fields(ends, kind)
    result = sample("bridge", experiment, sampler__guiding=guiding)
    fields = (result["paths/modes"] @ result["paths/basis"]).reshape(4, -1, *mean.shape)
    assert_moments(fields, mean, sd)
    pinned = sd < 1e-6 * sd.max()
    assert np.abs(fields - mean)[:, :, pinned].max() < 1e-6


def one_field(at, sds, missing=0.0, sensors_read=None):
    """A drift on a Neumann interval; `sensors_read` replaces the simulated values."""
    grid, rng = Enriched(Interval("neumann", LENGTH, 4, 9)), np.random.default_rng(1)
    chain = discretised(
        DT,
        STEPS,
        a=0.1 * grid.omega**2,
        q=0.36 * grid.is_plain,
        mean=grid.project(lambda x: x),
        spread=0.25 * grid.is_plain,
        slope=(grid.slopes * 0.3 * grid.dx) @ grid.e.T,
    )
    rows, sds = grid.at(at), np.broadcast_to(sds, len(at))
    values = rng.normal(simulate(chain, rng)[TIMES] @ rows.T, sds) if sensors_read is None else np.array(sensors_read)
    values[rng.random(values.shape) < missing] = np.nan
    experiment = changed(
        spde={
            "domain": {"length": LENGTH, "boundary": "neumann"},
            "diffusivity": 0.1,
            "flux": "0.3 * u",
            "noise": {"kind": "white", "sigma": 0.6},
            "initial": "x",
            "initial_noise": {"kind": "white", "sigma": 0.5},
        },
        grid__steps=STEPS,
        observation={
            "operator": {"kind": "points", "at": at},
            "times": [n * DT for n in TIMES],
            "noise_sd": sds,
            "values": values,
        },
        sampler__guide__draws=20,
    )
    data = {
        n: [datum for datum in zip(rows, own, sds, strict=True) if not np.isnan(datum[1])]
        for n, own in zip(TIMES, values, strict=True)
    }
    return experiment, kalman_filter(chain, data)[0]


def assert_evidence(experiment, log_evidence, backend="numba", round_off=0.0):
    result = sample("guide", experiment, {"backend": backend})
    assert result.attrs["log_evidence"] == pytest.approx(log_evidence, abs=1e-3 + round_off)
    assert result["diagnostics/ess"] == pytest.approx(20, rel=1e-3)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize(
    ("at", "sds"),
    [
        ([0.3, 0.3, 1.2, 0.3, 1.2], [0.1, 0.1, 0.2, 0.3, 0.2]),
        (np.linspace(0, 2, 15), 0.1),
        (np.tile(np.linspace(0.1, 1.9, 7), 3), [0, *np.geomspace(1e-3, 1, 20)]),
    ],
    ids=["replicates", "more values than modes", "both, and an exact one"],
)
def test_compressed_data_keep_their_evidence(at, sds, missing):
    assert_evidence(*one_field(at, sds, missing))


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("noise_sd", [1e-8, 1e-12, 1e-14, 1e-20, 1e-200])
@pytest.mark.parametrize("values", [None, [[0.0, 1], [0, 1e-9], [0.2, 0], [0, 0]], np.zeros((4, 2))])
def test_tiny_noise_is_all_but_exact(noise_sd, values, backend):
    # Each of the eight readings is off by a unit of round-off, which counts in sds unless the noise is dropped.
    round_off = 8 * np.finfo(float).eps / noise_sd if noise_sd > 1e-13 else 0
    assert_evidence(*one_field([0.3, 1.2], noise_sd, sensors_read=values), backend, round_off)


@pytest.mark.parametrize("at", [[0.3, 0.3], np.linspace(0.1, 1.9, 6)])
def test_noise_that_round_off_would_swallow_does_not_make_too_many_values_possible(at):
    with pytest.raises(InputError, match=r"cannot be observed exactly.*lost in round-off"):
        sample("guide", one_field(at, 0.1)[0], observation__noise_sd=1e-20)
