# A scratch assay: five unknowns from a long table with replicates, and a forecast
#
#   du = (D u_xx + growth u (1 - |u| / capacity)) dt + Q^(1/2) dW   on [0, 1500], with no flux at the ends
#
# A strip is scraped out of a sheet of cells, which then move and divide to close it. u counts cells in a square of
# 100 by 100 micrometres, x is in micrometres, and t is in hours.
#
# The table is synthetic. Its cells were counted at random, three times in each strip, around a simulated path with
#   D = 600, growth = 0.055, capacity = 20
# As with real data, the model's two noises are simpler than those of the counts. In the project's repository,
# configs/scratch_assay.py makes the table again.

seed: 1

spde:
  parameters:                                   # lognormal(log(m), 1) puts 95% between m / 7 and 7 m
    D: lognormal(log(500), 1)                   # how fast the cells spread
    growth: lognormal(log(0.04), 1)             # how fast they divide, where there is room
    capacity: lognormal(log(15), 0.5)           # the density of a full sheet
    sigma: lognormal(log(3), 1)                 # the size of the noise in the equation
    error: lognormal(log(1), 1)                 # and of that in a reading
  domain: {length: 1500, boundary: neumann}
  diffusivity: D
  reaction: growth * u * (1 - abs(u) / capacity)        # abs keeps a negative u from running away
  noise: {kind: spectrum, variance: sigma^2 / (1 + (80 * omega)^2)}
  initial: 4.5 * (2 + tanh((400 - x) / 50) + tanh((x - 1100) / 50))     # roughly; the first readings refine it
  initial_noise: {kind: spectrum, variance: 15^2 / (1 + (150 * omega)^2)}

grid: {horizon: 72, unit: hour}                 # the data end at 48; the run chooses its modes and steps

observation:
  operator: {kind: windows, width: 50}          # the mean over a strip, around each position in the table
  noise_sd: error
  values: {file: scratch_assay.csv, time: Hours, x: Position, value: [First, Second, Third]}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
