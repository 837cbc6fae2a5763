# The frozen ground again, with a diffusivity that is an unknown function of the depth.

extends: ground.yaml

spde:
  functions:
    layers: {prior: "lognormal(0, 0.7)", over: [0, 1.11], scale: 0.3}
  parameters: {kappa: 0.07}
  diffusivity: kappa * layers(x)

grid: {scheme: second-order}
