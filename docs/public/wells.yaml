# One scratch assay in six wells, from sparse to dense, with common parameters. Micrometres and hours.
# Needs CellDensity_10.csv to CellDensity_20.csv beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    D: lognormal(log(1000), 1)
    growth: lognormal(log(0.05), 1)
    capacity: lognormal(log(0.0017), 0.5)
    error: lognormal(log(0.0001), 1)
  domain: {length: 1900, boundary: neumann}
  diffusivity: D
  reaction: growth * u * (1 - abs(u) / capacity)
  initial: {x: Position, value: AvgDens, rows: {Time: 0}}       # each well starts from its own first profile

grid: {horizon: 48}

observation:
  operator: {kind: points}
  noise_sd: error
  values: {time: Time, x: Position, value: AvgDens, rows: {Time: [12, 24, 36, 48]}}

experiments:
  seeded 10:
    spde: {initial: {file: CellDensity_10.csv}}
    observation: {values: {file: CellDensity_10.csv}}
  seeded 12:
    spde: {initial: {file: CellDensity_12.csv}}
    observation: {values: {file: CellDensity_12.csv}}
  seeded 14:
    spde: {initial: {file: CellDensity_14.csv}}
    observation: {values: {file: CellDensity_14.csv}}
  seeded 16:
    spde: {initial: {file: CellDensity_16.csv}}
    observation: {values: {file: CellDensity_16.csv}}
  seeded 18:
    spde: {initial: {file: CellDensity_18.csv}}
    observation: {values: {file: CellDensity_18.csv}}
  seeded 20:
    spde: {initial: {file: CellDensity_20.csv}}
    observation: {values: {file: CellDensity_20.csv}}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
