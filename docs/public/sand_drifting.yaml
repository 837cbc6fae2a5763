# The sand column again, with errors that persist at each depth.

extends: sand.yaml

spde:
  parameters:
    memory: lognormal(log(0.3), 1)              # in hours

observation:
  correlation: {time: memory}
