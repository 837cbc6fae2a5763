# A wall whose conductivity is an unknown function, heated from one side. The values are simulated.
seed: 1
spde:
  parameters: {near: K(0.2), middle: K(0.5), far: K(0.8)}
  functions:
    K: {prior: "lognormal(log(0.1), 1)", over: [0, 1], scale: 0.4, coefficients: 24}
  domain: {length: 1, boundary: {left: {inflow: 3 * (1 - u)}, right: neumann}}
  diffusivity: K(x)
grid: {horizon: 4}
observation:
  operator: {kind: points, at: [0.1, 0.3, 0.5, 0.7, 0.95]}
  times: [0.2, 0.5, 1, 2, 4]
  noise_sd: 0.01
sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
