# A study of several experiments: beads that release a drug at four temperatures, in one table
#
#   du = D (r^2 u_r)_r / r^2 dt   in a bead of radius 0.5 mm, whose surface is held at 0
#
# D follows Arrhenius's law. No one temperature can tell its activation energy, but all of them together do.
# Each bath has its own dose, and the errors of one bath persist from one sample to the next. Times are in hours.
#
# The table is synthetic, from the closed form at
#   D_body = 0.004, energy = 45, error = 1, memory = 3, and doses of 98, 103, 100 and 96
# In the project's repository, configs/release.py makes it again.

seed: 1

spde:
  parameters:
    D_body: lognormal(log(0.003), 1)            # in square mm an hour, at 37 degrees
    energy: normal(50, 20)                      # in kJ a mole
    dose: {prior: "normal(100, 5)", by: experiment}
    error: lognormal(0, 1)
    memory: lognormal(log(2), 1)
  domain: {shape: ball, length: 0.5, boundary: dirichlet}
  diffusivity: D_body * exp(-energy / 0.008314 * (1 / (273.15 + celsius) - 1 / 310.15))
  initial: 1

grid: {horizon: 24}

observation:
  operator: {kind: windows, over: [[0, 0.5]]}   # the mean over the bead
  likelihood: normal(dose * (1 - u), error)
  correlation: {time: memory}
  values: {file: release.csv, experiment: Bath, time: Hours, value: Released, covariates: {celsius: Celsius}}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
