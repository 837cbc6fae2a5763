# The pumping test at Oude Korendijk, read by two piezometers. u is the change of head in metres, and t is in minutes.
# Needs piezometer_h30.txt and piezometer_h90.txt beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    conductivity: lognormal(log(30), 1.5)       # metres a day
    storage: lognormal(log(0.0001), 2)          # for each metre of the aquifer's thickness
    error: lognormal(log(0.05), 1)
    drawn: 788 / 1440                           # cubic metres a minute
    screen: 2 * pi * 0.2 * 7                    # the well's wall, in square metres
  domain: {shape: disc, origin: 0.2, length: 20000, boundary: {left: {inflow: -drawn / screen}, right: dirichlet}}
  capacity: storage
  diffusivity: conductivity / 1440

grid: {horizon: 845}

observations:
  at 30 m: {operator: {kind: points, at: [30]}, noise_sd: error, values: {file: piezometer_h30.txt, time: 1, value: 2}}
  at 90 m: {operator: {kind: points, at: [90]}, noise_sd: error, values: {file: piezometer_h90.txt, time: 1, value: 2}}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
