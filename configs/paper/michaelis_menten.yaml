# The paper's Michaelis-Menten example, with its own sampler settings. They do not converge: see docs/paper.md.
extends: ../michaelis_menten.yaml

sampler:
  chains: 1
  guiding: continuous
  guide: {draws: 1000}
  bridge: {method: pcn, beta: 0.08, warmup: 0, draws: 50000}
  reject: {draws: 100000, tolerance: 0.2, modes: extreme}
