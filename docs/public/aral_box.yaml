# The Aral Sea again, with the shore's bounding rectangle in its place. The field then runs across the land too.

extends: aral.yaml

spde:
  domain:
    outline: [[58.04, 43.99], [60.7, 43.99], [60.7, 46.39], [58.04, 46.39]]

grid: {modes: 500}                              # the box is 1.7 times as large, so these are as fine as the 300 of the sea
