# The paper's appendix: the law of the first four modes, by Algorithm 2 and by forward simulation.
extends: ../allen_cahn.yaml

spde:
  parameters: {eta: 1e-2}
  noise: {kind: matern, sigma0: 1e7, rho: 3e-6, nu: 1}
  initial: 0.5 * sin(4 * x)

observation:
  operator: {kind: projection, modes: 4}

sampler:
  chains: 1
  guiding: continuous
  forward: {draws: 10000}
  cpm: {warmup: 50000, draws: 50000, beta: 0.03, rho: 0.1}
