# The paper's Allen-Cahn example, with its own sampler settings. They do not converge: see docs/paper.md.
extends: ../allen_cahn.yaml

sampler:
  chains: 1
  guiding: continuous
  guide: {draws: 1000}
  bridge: {method: pcn, beta: 0.07, warmup: 0, draws: 50000, until: null}
  reject: {draws: 100000, tolerance: 0.05, modes: extreme}
