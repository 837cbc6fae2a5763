# Rain on a weather radar, carried by a steady wind. x and y are in km, t in minutes, and u is reflectivity in dBZ.
# Needs radar.csv beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    east: normal(0, 0.5)                        # the drift, in km a minute
    north: normal(0, 0.5)
    D: lognormal(log(0.5), 0.7)
    fading: lognormal(log(0.01), 1)
    sigma: lognormal(log(10), 1)
    error: lognormal(log(5), 1)                 # includes all that the modes cannot resolve
  # A margin of 10 km around the image lets rain leave at one edge without coming straight back at the other.
  domain: {origin: [-10, -10], length: [90, 120], boundary: periodic}
  diffusivity: D
  damping: fading
  reaction: -east * u_x - north * u_y
  noise: {kind: spectrum, variance: sigma^2 / (1 + (2 * omega)^2)^2}
  initial: 0
  initial_noise: {kind: spectrum, variance: 100^2 / (1 + (5 * omega)^2)}

grid: {modes: [37, 49], horizon: 110, dt: 10, scheme: second-order}   # exact for a steady wind, at any step

observation:
  operator: {kind: points}
  noise_sd: error
  values: {file: radar.csv, time: time, x: x, y: y, value: z}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 5000}

output: {paths: 25}
