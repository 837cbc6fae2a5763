# Burgers' equation from 40 readings at two times, with an unknown start. See ../public-data.md.
seed: 1
spde:
  parameters:
    viscosity: lognormal(-2, 1)
    sigma: lognormal(-3.6, 1)
  domain: {origin: -1, length: 2, boundary: periodic}
  diffusivity: viscosity
  flux: u^2 / 2
  noise: {kind: white, sigma: sigma}
  initial_noise: {kind: spectrum, variance: (1 + (0.3 * omega)^2)^-3}
grid: {horizon: 0.48}
observation:
  operator: {kind: points}
  noise_sd: 0.01
  values: {file: BurgersTrain0.csv, time: T, x: X, value: U}
sampler:
  bridge: {until: {}, draws: 3000, evidence: none}
