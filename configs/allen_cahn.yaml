# Allen-Cahn: phases form out of noise, and 20 modes are observed at the end
#
#   du = (eta u_xx + zeta (u - u^3)) dt + Q^(1/2) dW   on [0, pi], with u = 0 at both ends
#
# The model of Pieper-Sethmacher, van der Meulen and van der Vaart, arXiv 2503.13177.
# Run it with: spdebridge bridge allen_cahn.yaml

seed: 1                         # leave it out, and one is drawn and stored

spde:
  parameters:                   # names for formulas; any number below may be a formula in them
    eta: 2e-3
    zeta: 10
  domain: {length: pi, boundary: dirichlet}     # or neumann, periodic
  diffusivity: eta              # mode j decays at the rate diffusivity * omega_j^2
  reaction: zeta * (u - u^3)    # may use u, x and t
  noise: {kind: matern, sigma0: 1e7, rho: 5e-6, nu: 1}
  initial: 0                    # a formula in x

grid:
  modes: 100
  horizon: 1
  dt: 0.005                     # or steps: 200

observation:                    # exact and at the horizon, unless you add noise_sd and times
  operator: {kind: projection, modes: 20}       # or averages, windows, points
  values: simulate              # from a simulated truth; or a list, or {file: data.csv}

sampler:
  chains: 4
  bridge:                       # Hamiltonian Monte Carlo, which tunes itself in warm-up, and adds a ladder if need be
    until: {rhat: 1.01, ess: 400}               # stop once the whole field has converged
    draws: 100000               # at most, for each chain; raise it and add --resume to go on
