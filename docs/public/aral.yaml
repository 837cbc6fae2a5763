# Chlorophyll in the Aral Sea: a Matern field within the shore. u is its logarithm, and the model works in km.
# Needs aral.csv and aral.geojson beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    level: normal(2, 1)
    sd: lognormal(log(0.5), 1)
    range: lognormal(log(60), 1)
    error: lognormal(log(0.15), 1)
  domain: {outline: {file: aral.geojson}, coordinates: degrees, boundary: neumann}
  damping: 0                                    # the field stands still
  initial: level
  initial_noise: {kind: matern, sd: sd, range: range, nu: 2}

grid: {modes: 300, horizon: 1, steps: 1}

observation:
  operator: {kind: points}
  times: [1]
  likelihood: lognormal(u, error)
  values: {file: aral.csv, x: lon, y: lat, value: chl}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
