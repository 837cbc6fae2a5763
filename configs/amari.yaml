# Amari neural field: near excitation and far inhibition form bumps of activity
#
#   du = (-u + integral of kernel(|x - z|) * activation(u(z)) dz) dt + Q^(1/2) dW   on [0, pi]

seed: 1

spde:
  parameters: {excite: 12, near: 0.12, inhibit: 5, far: 0.35, gain: 6, threshold: 0.2}
  domain: {length: pi, boundary: neumann}       # without diffusion, this only picks the cosine basis
  damping: 1
  coupling:
    kernel: excite * exp(-r^2 / (2 * near^2)) - inhibit * exp(-r^2 / (2 * far^2))
    activation: 1 / (1 + exp(-gain * (u - threshold)))
  noise: {kind: spectrum, variance: 0.03 * j^-1.2}      # trace class, since nothing smooths it
  initial: 0

grid: {modes: 48, points: 64, horizon: 5, steps: 100, scheme: exponential}

observation:
  operator: {kind: projection, modes: 12}
  values: simulate

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
