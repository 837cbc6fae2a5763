# An unknown function of time: the climate of a thousand years, from one profile down a borehole
#
#   du = 32 u_xx dt   down to 600 m, where the surface is held at surface(t)
#
# u is the temperature less its steady profile, x is the depth in metres, and t is the year. Diffusion blurs the past,
# so the profile tells the last century well, and of earlier ones only their mean.
#
# The table is synthetic, from the closed form for a cold spell of 0.8 degrees around 1700, and a warming of 1.2 degrees
# since 1900. In the project's repository, configs/borehole.py makes it again.

seed: 1

spde:
  parameters: {in_1700: surface(1700), warming: surface(2000) - surface(1900)}
  functions:
    surface: {prior: "normal(0, 0.7)", over: [1000, 2000], scale: 150}
  domain: {length: 600, boundary: {left: {value: surface(t)}, right: neumann}}
  diffusivity: 32                               # in square metres a year

grid: {start: 1000, horizon: 2000}

observation:
  operator: {kind: points}
  noise_sd: 0.01
  values: {file: borehole.csv, time: Year, x: Depth, value: Anomaly}

sampler:
  bridge: {until: {ess: 400, rhat: 1.01}, draws: 10000}
