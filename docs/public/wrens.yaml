# Carolina wrens in the Breeding Bird Survey of Missouri. u is the log of the mean count; x and y are in degrees, t in years.
# Needs wren.csv beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    mu: normal(1, 2)                            # the level that u returns to
    rate: lognormal(log(0.05), 1.5)             # and how fast, in a year
    range: lognormal(log(2.5), 0.7)             # of its Matern correlation
    sd: lognormal(0, 0.7)
    phi: lognormal(log(20), 1)
    correlation: exp(-rate)                     # from one year to the next
  domain: {origin: [-97, 34.5], length: [9.5, 7.5], boundary: neumann}
  damping: rate
  reaction: rate * mu
  # The noise keeps the variance of the field at that of the start.
  noise: {kind: matern, sd: sd * sqrt(2 * rate), range: range, nu: 1}
  initial: mu
  initial_noise: {kind: matern, sd: sd, range: range, nu: 1}

grid: {start: 1994, horizon: 2014, dt: 1, scheme: exponential}

observation:
  operator: {kind: points}
  likelihood: neg_binomial(exp(u), phi)
  values: {file: wren.csv, time: year, x: lon, y: lat, value: cnt}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
