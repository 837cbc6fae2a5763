"""A linear equation in three cosines with an unknown feed, and its exact Gaussian law at any times and places."""

import numpy as np

D, LOSS, SD, Q = 0.05, 0.5, 0.05, np.array([0.04, 0.02, 0.01])
RATES = LOSS + D * (np.pi * np.arange(3)) ** 2
TIMES, PLACES = [0.5, 1.0, 2.0], [0.1, 0.45, 0.8]
VALUES = [[0.9, 0.75, 0.7], [0.8, 0.6, 0.65], [0.75, 0.5, 0.3]]
MEASURED = np.array([[t, x, y] for t, row in zip(TIMES, VALUES, strict=True) for x, y in zip(PLACES, row, strict=True)])
POND = {
    "seed": 1,
    "spde": {
        "parameters": {"feed": "normal(0.3, 0.2)", "later": 1},
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": D,
        "damping": LOSS,
        "reaction": "feed * where(t < 1, 1, later)",
        "noise": {"kind": "spectrum", "variance": "0.08 / 2^j"},
        "initial": 1,
    },
    "grid": {"modes": 3, "horizon": 2, "steps": 4, "scheme": "second-order"},
    "observation": {"operator": {"kind": "points", "at": PLACES}, "times": TIMES, "noise_sd": SD, "values": VALUES},
    "sampler": {"chains": 2, "bridge": {"warmup": 150, "draws": 1000, "evidence": "none"}},
    "output": {"paths": 500},
}


def cosines(x):
    return np.cos(np.pi * np.outer(x, np.arange(3))) * [1, 2**0.5, 2**0.5]


def _response(t, later):
    """To a feed of 1."""
    return (-np.expm1(-LOSS * t) + (later - 1) * -np.expm1(-LOSS * np.maximum(t - 1, 0))) / LOSS


def posterior(t, rows, measured=MEASURED, later=1):
    """The mean and the covariance of readings with these rows of the modes, under another feed from the time 1."""
    count, t, rows = len(t), np.r_[t, measured[:, 0]], np.vstack([rows, cosines(measured[:, 1])])
    gain = rows[:, 0] * _response(t, np.r_[[later] * count, [1] * len(measured)])
    mean = rows[:, 0] * np.exp(-LOSS * t) + 0.3 * gain
    apart, together = np.abs(t - t[:, None])[..., None], (t + t[:, None])[..., None]
    by_mode = Q / (2 * RATES) * (np.exp(-RATES * apart) - np.exp(-RATES * together))
    total = 0.04 * np.outer(gain, gain) + np.einsum("aj,bj,abj->ab", rows, rows, by_mode)
    blend = np.linalg.solve(total[count:, count:] + SD**2 * np.eye(len(measured)), total[count:, :count]).T
    return mean[:count] + blend @ (measured[:, 2] - mean[count:]), total[:count, :count] - blend @ total[count:, :count]


def moments(*arguments, **keywords):
    mean, covariance = posterior(*arguments, **keywords)
    return mean, np.sqrt(covariance.diagonal())
