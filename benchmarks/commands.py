"""Whole commands on the paper's grid: workers, overhead and memory. Run it on an idle machine."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import CONFIGS, command, heading, row

PCN = {"method": "pcn", "beta": 0.07, "warmup": 0}


def overhead(draws: int) -> None:
    """The kernel's share of one run, timed inside it, so that a busy spell slows both alike."""
    start, inside = time.perf_counter(), []
    from spdebridge_cli import run
    from spdebridge_cli.api import load
    from spdebridge_cli.engine.compiled import sweeps

    kernel = sweeps.ensemble

    def timed(*arguments: object) -> float:
        began, result = time.perf_counter(), kernel(*arguments)
        inside.append(time.perf_counter() - began)
        return result

    sweeps.ensemble = timed
    with TemporaryDirectory() as folder:
        experiment = load(CONFIGS / "allen_cahn.yaml", {"sampler.forward.draws": draws})
        run("forward", experiment, output=Path(folder, "run.h5"), workers=1)
    whole, sweeping = time.perf_counter() - start, sum(inside[1:]) + np.median(inside)  # the first call loads the code
    print(f"forward, {draws:,} paths: {whole:.1f} s with imports, {whole / sweeping - 1:.0%} above its kernel")


def main() -> None:
    command("forward", "allen_cahn")  # these compile
    command("bridge", "allen_cahn", sampler__bridge=PCN | {"draws": 10})
    overhead(200_000)
    heading("Run", "Workers", "Seconds", "Peak MB, all processes")
    runs = [
        *(
            ("forward", f"{n:,} paths", j, {"sampler__forward__draws": n})
            for n, j in [(20_000, 2), (200_000, 2), (200_000, 1)]
        ),
        *(("bridge", f"pCN, 4 chains of {n:,}", 2, {"sampler__bridge": PCN | {"draws": n}}) for n in (5000, 50_000)),
    ]
    for times in (20, 200):
        operator = {"kind": "points", "at": np.linspace(0.2, 3, 10).tolist()}
        observation = {"operator": operator, "times": [(i + 1) / times for i in range(times)], "noise_sd": 0.1}
        runs.append(("guide", f"1,000 paths, 10 sensors at {times} times", 1, {"observation": observation}))
    for name, label, workers, settings in runs:
        report = command(name, "allen_cahn", "-j", workers, **settings)
        row(f"`{name}`, {label}", workers, f"{report['wall']:.1f}", f"{report['megabytes']:.0f}")


if __name__ == "__main__":
    main()
