# A rare event: Allen-Cahn leaves the well at -1 and reaches the well at +1
#
#   du = (0.3 u_xx + u - u^3) dt + 0.15 dW   on [0, 1], with no flux at the ends
#
# Forward paths all but never do this. The bridge shows how it happens when it does.

seed: 1

spde:
  domain: {length: 1, boundary: neumann}
  diffusivity: 0.3
  reaction: u - u^3
  noise: {kind: white, sigma: 0.15}
  initial: -1

grid: {modes: 32, points: 72, horizon: 6, steps: 240, scheme: exponential}      # over 2 x modes: no aliasing

observation:
  operator: {kind: windows, over: [[0, 1]]}     # the mean over the whole domain
  values: [1]

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
