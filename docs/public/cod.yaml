# Pacific cod in trawls: a level for each year, a steady field, and one that is new each year. See ../public-data.md.
seed: 1
spde:
  parameters:
    level: {prior: "normal(3, 3)", by: year}
    steady_sd: lognormal(0, 1)
    yearly_sd: lognormal(0, 1)
    reach: lognormal(log(40), 0.7) # km
    kappa: sqrt(8) / reach
    phi: lognormal(2, 1)
    p: uniform(1, 2)
  domain: {origin: [320, 5615], length: [280, 245], boundary: neumann}
  fields:
    steady:
      damping: 0
      initial_noise:
        kind: spectrum # Matern's, without the waves that sdmTMB's mesh of 20 km cannot hold
        variance: steady_sd^2 * 4 * pi * kappa^2 / (kappa^2 + omega^2)^2 * (omega < pi / 20)
    yearly: # it forgets within weeks, and its noise keeps its sd at yearly_sd
      damping: 10
      noise:
        kind: spectrum
        variance: 20 * yearly_sd^2 * 4 * pi * kappa^2 / (kappa^2 + omega^2)^2 * (omega < pi / 20)
      initial_noise:
        kind: spectrum
        variance: yearly_sd^2 * 4 * pi * kappa^2 / (kappa^2 + omega^2)^2 * (omega < pi / 20)
grid:
  modes: [14, 13]
  times: [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]
observation:
  operator: {kind: points}
  likelihood: tweedie(exp(level + steady + yearly), phi, p)
  values: {file: pcod.csv, time: year, x: X, y: Y, value: density}
sampler:
  bridge: {until: {}, draws: 3000, evidence: none}
