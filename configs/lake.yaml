# A polygon with a hole: a spill in a lake with an island
#
#   du = (D div grad u - decay u + the leak) dt + Q^(1/2) dW   in the lake, with no flux through its shores
#
# A tank on the western shore leaks for a day. Eight buoys follow the plume, which has to go round the island. How much
# was spilt, and what reaches the bays? Positions are in km, t is in days, and u is in kg for each square km.
#
# The lake is made up, and the table is synthetic. It is one path of this very model, simulated by spdebridge at
#   D = 0.6, decay = 0.1, spilt = 200, and sigma = 0.8
# In the project's repository, configs/lake.py makes it again.

seed: 1

spde:
  parameters:
    D: lognormal(log(0.3), 1)
    decay: lognormal(log(0.1), 1)
    spilt: lognormal(log(100), 1)               # in kg
    sigma: lognormal(0, 1)
  domain:
    outline: [[0, 1], [1, 0.1], [2.6, -0.2], [4, 0.3], [4.7, -0.6], [5.8, -0.4], [6, 0.8], [5.3, 1.8], [6.1, 2.8],
              [5.5, 3.7], [4.3, 3.3], [3, 3.8], [1.4, 3.4], [0.2, 2.4]]
    holes: [[[2.2, 0.7], [2.8, 0.8], [3.1, 1.8], [2.8, 2.9], [2.4, 2.7], [2.5, 1.7]]]
    boundary: neumann
  diffusivity: D
  damping: decay
  reaction: spilt * (t < 1) * exp(-((x - 0.7)^2 + (y - 1.6)^2) / 0.1) / integral(exp(-((x - 0.7)^2 + (y - 1.6)^2) / 0.1))
  noise: {kind: matern, sd: sigma, range: 3, nu: 1}

grid: {horizon: 10, unit: day}

observation:
  operator: {kind: points}
  noise_sd: 0.3
  values: {file: lake.csv, time: Day, x: East, y: North, value: Concentration}

quantities:
  in_the_lake: integral(u)
  bay: {kind: regions, file: lake.geojson}      # the mean over each of two bays

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
