# The appendix's experiment with the Matern rho of the main text, which gives the acceptance rate that it reports.
extends: cpm.yaml

spde:
  noise: {rho: 5e-6}
