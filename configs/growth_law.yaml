# An unknown function of the field: how does a population's growth depend on its density?
#
#   du = (D u_xx + rate(u) u) dt   on [0, 20], with no flux at the ends
#
# A colony spreads from one end of a channel. A logistic law would make rate(u) a falling line. Here its shape is left
# to the data, which show that a sparse population grows more slowly than a denser one: an Allee effect.
#
# The table is synthetic, from finite differences at
#   D = 0.5, rate(u) = 2 (u + 0.1) (1 - u), and errors of 0.02
# In the project's repository, configs/growth_law.py makes it again.

seed: 1

spde:
  parameters:
    D: lognormal(log(0.3), 1)
    error: lognormal(log(0.03), 1)
    allee: rate(0.45) - rate(0.05)              # above 0 for an Allee effect
  functions:
    rate: {prior: "normal(0.2, 0.5)", over: [0, 1.2], scale: 0.7}
  domain: {length: 20, boundary: neumann}
  diffusivity: D
  reaction: rate(u) * u
  initial: 0.4 * exp(-(x / 3)^2)

grid: {horizon: 16}

observation:
  operator: {kind: points}
  noise_sd: error
  values: {file: growth_law.csv, time: Day, x: Position, value: Density}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
