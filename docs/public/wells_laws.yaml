# The six wells again, with the diffusivity and the growth as unknown functions of the density.

extends: wells.yaml

spde:
  parameters:
    D: 1000
    growth: 0.05
    capacity: 0.0017
  functions:
    spread: {prior: "lognormal(log(D), 1)", over: [0, 0.002], scale: 0.0015}
    rate: {prior: "normal(0.02, 0.04)", over: [0, 0.002], scale: 0.0015}
  diffusivity: spread(u)
  reaction: rate(u) * u

grid: {modes: 38, steps: 192, scheme: second-order}     # left open, the choice takes over a minute
