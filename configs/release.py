"""Makes the synthetic table of release.yaml: python configs/release.py > configs/release.csv"""

import numpy as np

HOURS, DOSES = np.array([0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24]), {15: 98, 25: 103, 37: 100, 50: 96}
rng, n = np.random.default_rng(1), np.arange(1, 2000)[:, None]

print("# Synthetic: nothing was measured. These follow the closed form for a sphere, with correlated errors.")
print("Bath,Celsius,Hours,Released")
for celsius, dose in DOSES.items():
    diffusivity = 0.004 * np.exp(-45 / 0.008314 * (1 / (273.15 + celsius) - 1 / 310.15))
    left = 6 / np.pi**2 * (np.exp(-diffusivity * (n * np.pi / 0.5) ** 2 * HOURS) / n**2).sum(axis=0)
    errors = np.linalg.cholesky(np.exp(-np.abs(HOURS - HOURS[:, None]) / 3)) @ rng.standard_normal(len(HOURS))
    for hour, released in zip(HOURS, dose * (1 - left) + errors, strict=True):
        print(f"{celsius} C,{celsius},{hour:g},{released:.1f}")
