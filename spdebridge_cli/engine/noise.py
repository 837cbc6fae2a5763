"""Standard normals that both back ends draw alike: Box-Muller on eight interleaved SFC64 streams."""

import math

import numpy as np

from .arrays import Floats, Seeds

STREAMS = 8  # one for each lane of the compiled back end's vectors
TRUTH, CHAIN, BATCH, HANDOVER, REPLICAS, ANNEALING, FILTER = range(7)  # the families of random streams


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return the generator for this seed and key. Those with different keys are independent."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def draw_seeds(rng: np.random.Generator, *count: int) -> Seeds:  # (*count, 3, STREAMS)
    """Draw full generator states, one set for each path, so that any path can be drawn again alone."""
    return rng.bit_generator.random_raw((*count, 3, STREAMS))


def normals(seeds: Seeds, shape: tuple[int, ...]) -> Floats:  # (..., 3, STREAMS) -> (..., *shape)
    """Return the standard normals that each set of seeds stands for."""
    size = math.prod(shape)
    rounds = 2 * -(-size // (2 * STREAMS))
    a, b, c = np.moveaxis(seeds, -2, 0)
    bits = np.empty((*seeds.shape[:-2], rounds, STREAMS), dtype=np.uint64)
    if a.size > rounds:  # many short streams: step them all at once
        for i in range(rounds):
            bits[..., i, :] = word = a + b + np.uint64(i + 1)
            a, b, c = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word
    else:
        generator = np.random.SFC64(0)
        state = dict(generator.state)
        for *path, stream in np.ndindex(a.shape):
            state["state"] = {"state": np.append(seeds[*path, :, stream], np.uint64(1))}
            generator.state = state  # type: ignore[assignment]
            bits[*path, :, stream] = generator.random_raw(rounds)
    uniform = ((bits >> 12) * 2.0**-52).reshape(*bits.shape[:-2], -1, 2, STREAMS)
    radius, angle = np.sqrt(-2 * np.log(1 - uniform[..., 0, :])), 2 * np.pi * (uniform[..., 1, :] - 0.5)
    pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-2)
    return pairs.reshape(*seeds.shape[:-2], -1)[..., :size].reshape(*seeds.shape[:-2], *shape)
