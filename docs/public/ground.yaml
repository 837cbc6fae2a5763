# Frozen ground, over one winter. x is the depth in metres, t the day, and u in degrees Celsius.
# Needs mesres.txt beside it: see ../public-data.md.

seed: 1

spde:
  parameters:
    kappa: lognormal(log(0.1), 1)
    sigma: lognormal(log(0.2), 1)
    error: lognormal(log(0.05), 0.5)
  tables:                                       # the outer two of the twelve sensors hold the ends
    surface: {file: mesres.txt, every: 1, value: 1}
    deepest: {file: mesres.txt, every: 1, value: 12}
  domain:
    length: 1.11
    boundary: {left: {value: surface(t)}, right: {value: deepest(t)}}
  diffusivity: kappa
  noise: {kind: spectrum, variance: sigma^2 / (1 + (omega / 3)^2)}
  initial: surface(130) * (1 - x / 1.11) + deepest(130) * x / 1.11
  initial_noise: {kind: spectrum, variance: (2 / j)^2}

grid: {modes: 24, start: 130, horizon: 310, dt: 0.5, scheme: exponential}

observation:
  operator: {kind: points, at: [0.087, 0.137, 0.213, 0.289, 0.363, 0.44, 0.517, 0.594, 0.745, 0.89]}
  noise_sd: error
  values: {file: mesres.txt, every: 1, columns: [2, 3, 4, 5, 6, 7, 8, 9, 10, 11], trim: true}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 20000}
