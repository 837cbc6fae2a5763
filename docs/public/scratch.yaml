# Cells closing a scratch. x is in micrometres, t in hours, and u in cells per square micrometre.
# Needs CellDensity_20.csv beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    D: lognormal(log(1000), 1)
    growth: lognormal(log(0.05), 1)
    capacity: lognormal(log(0.0017), 0.5)
    sigma: lognormal(log(0.0002), 1)
    error: lognormal(log(0.0001), 1)
  domain: {length: 38 * 50, boundary: neumann}
  diffusivity: D
  reaction: growth * u * (1 - abs(u) / capacity)
  noise: {kind: spectrum, variance: sigma^2 / (1 + (100 * omega)^2)}
  initial: 0.0008                               # flat and vague: the readings at time 0 give the scratch its shape
  initial_noise: {kind: spectrum, variance: 0.0004 / (1 + (200 * omega)^2)}

grid: {modes: 38, points: 80, horizon: 48, dt: 1, scheme: exponential}

observation:
  operator: {kind: windows, width: 50}
  noise_sd: error
  values: {file: CellDensity_20.csv, time: Time, x: Position, value: [Dens1, Dens2, Dens3]}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 20000}
