# Michaelis-Menten: saturating growth under white noise, with 10 modes observed at the end
#
#   du = (eta u_xx + zeta1 u^2 / (1 + zeta2 u^2)) dt + sigma dW   on [0, pi], with u = 0 at both ends
#
# The model of Pieper-Sethmacher, van der Meulen and van der Vaart, arXiv 2503.13177.
# Change any key for one run, as in: spdebridge bridge michaelis_menten.yaml --set spde.parameters.zeta1=2

seed: 1

spde:
  parameters: {eta: 3e-3, zeta1: 3, zeta2: 0.1}
  domain: {length: pi, boundary: dirichlet}
  diffusivity: eta
  reaction: zeta1 * u^2 / (1 + zeta2 * u^2)
  noise: {kind: white, sigma: 1}                # every mode gets the variance sigma^2 in unit time
  initial: 0

grid:
  modes: 100
  horizon: 1
  dt: 0.005
  scheme: semi-implicit         # or exponential, which is exact for the linear part

observation:
  operator: {kind: projection, modes: 10}       # the first 10; or a list, such as [1, 2, 5]
  values: simulate              # add `seed: 2` beside this key for another truth

sampler:
  bridge: {draws: 2400}         # for each of 4 chains; or {method: pcn}, the paper's far slower sampler
