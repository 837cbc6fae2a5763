# A heated rod that radiates, measured by 10 noisy sensors at 20 times, from a CSV file
#
#   du = (kappa u_xx + heater(x, t) - loss ((1 + u)^4 - 1)) dt + Q^(1/2) dW   on [0, 1], with insulated ends
#
# u is the temperature above the surroundings, relative to theirs.
# The table is synthetic: one simulated path of this model, plus sensor noise, with a few readings removed.

seed: 1

spde:
  parameters: {kappa: 0.01, power: 4, loss: 0.3}
  domain: {length: 1, boundary: neumann}
  diffusivity: kappa
  reaction: where(t < 1.2, power, 0) * exp(-((x - 0.3) / 0.1)^2) - loss * ((1 + u)^4 - 1)
  noise: {kind: spectrum, variance: 0.02 / (1 + (omega / 15)^2)}
  initial: 0

grid: {modes: 100, horizon: 2, steps: 100, scheme: second-order}

observation:
  operator: {kind: points, at: [0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95]}
  noise_sd: 0.05                # one number, or one for each sensor
  values: {file: rod.csv}       # a `time` column, then the sensors in the order above

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 5000}      # stop once both are reached, or at the cap
