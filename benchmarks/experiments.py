"""What an effective sample costs as a study gains experiments: tanks with a hierarchy of rates, on simulated data."""

from pathlib import Path
from tempfile import TemporaryDirectory

import yaml
from common import command, heading, row

TANKS = """
seed: 1
spde:
  parameters:
    typical: lognormal(log(0.5), 0.7)
    tau: lognormal(log(0.3), 0.6)
    D: lognormal(log(0.05), 0.5)
    rate: {prior: "lognormal(log(typical), tau)", by: experiment}
  domain: {length: 1, boundary: neumann}
  diffusivity: D
  damping: rate
  noise: {kind: spectrum, variance: 0.003 / (1 + (0.3 * omega)^2)^2}
  initial: 2 + cos(pi * x)
grid: {modes: 12, horizon: 2, steps: 20, scheme: exponential}
observation: {operator: {kind: points, at: [0.1, 0.6]}, times: [0.5, 1, 1.5, 2], noise_sd: 0.02}
"""

if __name__ == "__main__":
    heading("Experiments", "Sweeps for a sample", "Milliseconds for a sample", "Ratio", "Seconds before the draws")
    costs = []
    with TemporaryDirectory() as folder:
        for count, draws in ((5, 8000), (50, 1500)):
            (file := Path(folder, "tanks.yaml")).write_text(
                TANKS + yaml.dump({"experiments": dict.fromkeys(range(count))})
            )
            short, long = (
                command("bridge", str(file), sampler__bridge={"draws": n, "evidence": "none"}) for n in (100, draws)
            )
            ess = min(unknown["ess"] for unknown in long["parameters"].values()) * (1 - 100 / draws)
            costs.append(1000 * (long["wall"] - short["wall"]) / ess)
            sweeps = (long["sweeps"] - short["sweeps"]) / ess
            row(count, f"{sweeps:.0f}", f"{costs[-1]:.2g}", f"{costs[-1] / costs[0]:.1f}", f"{short['wall']:.0f}")
