# Swift-Hohenberg on a square: stripes grow from a bump, seen by 16 noisy sensors
#
#   du = (growth u - (1 + Laplacian)^2 u - u^3) dt + sigma dW

seed: 1

spde:
  parameters: {growth: 0.3}
  domain: {length: [8 * pi, 8 * pi], boundary: neumann}
  decay: (1 - omega^2)^2 - growth               # negative near omega = 1, so those modes grow
  reaction: -u^3
  noise: {kind: white, sigma: 0.1}
  initial: 0.5 * cos(x) * exp(-((x - 4 * pi)^2 + (y - 4 * pi)^2) / 100)

grid: {modes: [32, 32], horizon: 8, steps: 100, scheme: exponential}

observation:
  operator:
    kind: points
    at: [[3, 3], [3, 9], [3, 16], [3, 22], [9, 3], [9, 9], [9, 16], [9, 22],
         [16, 3], [16, 9], [16, 16], [16, 22], [22, 3], [22, 9], [22, 16], [22, 22]]
  times: [4, 8]
  noise_sd: 0.05
  values: simulate

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 3000}

output:
  paths: 25                     # for each chain; one path takes 0.8 MB here
