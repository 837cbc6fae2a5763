"""Time and memory for reading a table, storing it in an experiment and reading that again. All should grow linearly."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import built, heading, row

from spdebridge_cli import load

SIZES = 10_000, 100_000
SENSORS = 100


def experiment(layout: str, rows: int, folder: Path) -> dict[str, Any]:
    rng, count = np.random.default_rng(0), np.arange(rows)
    times, x = count // SENSORS + 1, (count % SENSORS + 0.5) / SENSORS
    operator: dict[str, Any] = {"kind": "points"}
    grid: dict[str, Any] = {"modes": 32, "horizon": int(times[-1]), "dt": 1}
    if layout == "long, moving, irregular times":
        times, x = times - rng.random(rows).round(4), rng.random(rows).round(6)
    if layout == "long, dates":
        times = np.datetime64("2024-01-01T00:00") + 60 * times
        grid |= {"start": "2024-01-01", "unit": "hour"}
    columns = {"time": times, "x": x, "value": rng.standard_normal(rows).round(5)}
    if layout == "wide, 10 sensors":
        columns = {"time": count + 1} | {f"s{i}": rng.standard_normal(rows).round(5) for i in range(10)}
        operator["at"], grid["horizon"] = np.linspace(0, 1, 10), rows
    lines = [",".join(columns), *(",".join(map(str, cells)) for cells in zip(*columns.values(), strict=True))]
    Path(folder, "data.csv").write_text("\n".join(lines))
    return {
        "spde": {"domain": {"length": 1}, "diffusivity": 0.01, "noise": {"kind": "white", "sigma": 1}},
        "grid": grid,
        "observation": {"operator": operator, "noise_sd": 0.1, "values": {"file": folder / "data.csv"}},
    }


def seconds(call: Callable[[], object]) -> str:
    best = float("inf")
    for _ in range(3):
        start = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - start)
    return f"{best:.3f}"


def measure(data: dict[str, Any], stored: Path) -> list[str]:
    tracemalloc.start()
    loaded = load(data)
    built(loaded.spec)
    stored.write_text(loaded.to_yaml())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    calls = partial(load, data), partial(built, loaded.spec), loaded.to_yaml, partial(load, stored)
    return [*map(seconds, calls), f"{peak / 1e6:.0f}"]


if __name__ == "__main__":
    heading("Table", "Rows", "Read, s", "Build, s", "Store, s", "Read stored, s", "Peak, MB")
    with tempfile.TemporaryDirectory() as name:
        for layout in ("long", "long, dates", "long, moving, irregular times", "wide, 10 sensors"):
            for size in SIZES:
                row(layout, f"{size:,}", *measure(experiment(layout, size, Path(name)), Path(name, "stored.yaml")))
