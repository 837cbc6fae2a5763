"""Makes the synthetic table of growth_law.yaml: python configs/growth_law.py > configs/growth_law.csv"""

import numpy as np
from scipy.integrate import solve_ivp

x, days = np.linspace(0, 20, 401), [2, 4, 6, 8, 12, 16]


def change(_, u):
    return 0.5 * np.diff(np.pad(u, 1, "reflect"), 2) / x[1] ** 2 + 2 * (u + 0.1) * (1 - u) * u


profiles = solve_ivp(change, (0, 16), 0.4 * np.exp(-((x / 3) ** 2)), t_eval=days, rtol=1e-8, atol=1e-10).y.T
rng = np.random.default_rng(1)

print("# Synthetic: nothing was counted. These come from finite differences, less a background, with Gaussian errors.")
print("Day,Position,Density")
for day, profile in zip(days, profiles, strict=True):
    for place, value in zip(x[10::20], rng.normal(profile[10::20], 0.02), strict=True):
        print(f"{day},{place:g},{value:.3f}")
