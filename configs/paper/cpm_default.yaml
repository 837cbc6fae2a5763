# The appendix's model with the default sampler in place of the paper's: the exact guide, and tuned steps.
extends: cpm.yaml

sampler:
  chains: 4
  guiding: auto
  cpm: {warmup: 5000, draws: 20000, beta: null, rho: null}
