# Burgers on a ring: a wave steepens into a front, which five sensors locate
#
#   du = (viscosity u_xx - (u^2 / 2)_x) dt + Q^(1/2) dW   on a ring of length 2 pi
#
# The start is known only roughly, and the bridge estimates it along with the rest of the path.

seed: 1

spde:
  parameters: {viscosity: 0.1}
  domain: {length: 2 * pi, boundary: periodic}
  diffusivity: viscosity
  flux: u^2 / 2                 # adds -(flux)_x, and conserves the integral of u
  noise: {kind: spectrum, variance: 0.02 / (1 + omega^2)}
  initial: 0.5 + sin(x)
  initial_noise: {kind: spectrum, variance: 0.1 / (1 + omega^2)^2}

grid:
  modes: 49                     # odd, so that each cosine has its sine
  points: 76                    # over 1.5 x modes: no aliasing from a square
  horizon: 2
  steps: 200                    # the flux is stepped explicitly; `spdebridge check` says if these are too few

observation:
  operator: {kind: points, at: [0.6, 1.9, 3.1, 4.4, 5.7]}
  times: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2]
  noise_sd: 0.05
  values: simulate

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
