"""The grid, the verdict and the cost of whole fits: `python benchmarks/runs.py EXAMPLE_OR_FILE... [--FLAG...]`."""

import sys
from pathlib import Path

from common import command, heading, row

if __name__ == "__main__":
    flags = [word for word in sys.argv[1:] if word.startswith("-")]
    heading("Run", "Modes", "Steps", "Shift", "Trusted", "Sweeps", "Seconds", "Peak MB")
    for name in (word for word in sys.argv[1:] if word not in flags):
        report = command("bridge", name, *flags)
        grid = report["grid"]
        shift = "" if grid["shift"] is None else f"{grid['shift']:.2f}"
        cost = f"{report['sweeps']:,}", f"{report['wall']:.1f}", f"{report['megabytes']:.0f}"
        row(Path(name).stem, grid["modes"], grid["steps"], shift, "yes" if report["trusted"] else "no", *cost)
