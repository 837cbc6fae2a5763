# A step of salt carried through a column of sand. x is in cm, t in hours, and u is relative to the inflowing water.
# Needs sand.csv beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    v: lognormal(log(3), 0.3)                   # the speed of the water in the pores
    D: lognormal(log(0.3), 1)                   # the dispersion
    error: lognormal(log(0.01), 1)
  domain:
    length: 27
    boundary:
      left: {inflow: v}                         # water with u = 1 flows in
      right: {inflow: -v * u}                   # and flows out freely
  diffusivity: D
  flux: v * u

grid: {horizon: 12}

observation:
  operator: {kind: points}
  noise_sd: error
  values: {file: sand.csv}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
