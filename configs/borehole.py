"""Makes the synthetic table of borehole.yaml: python configs/borehole.py > configs/borehole.csv"""

import numpy as np
from scipy.special import erfc

years, depths = np.arange(1000.0, 2001), np.arange(20, 401, 10)
surface = -0.8 * np.exp(-(((years - 1700) / 130) ** 2)) + 1.2 * ((years - 1900).clip(0) / 100) ** 1.5
ages = 2000 - (years[1:] + years[:-1]) / 2
profile = erfc(depths[:, None] / np.sqrt(4 * 32 * ages)) @ np.diff(surface)

print("# Synthetic: nothing was measured. Each year's change at the surface adds its closed form for a half space.")
print("Year,Depth (m),Anomaly (K)")
for depth, value in zip(depths, np.random.default_rng(1).normal(profile, 0.01), strict=True):
    print(f"2000,{depth},{value:.3f}")
