# Linear damping and a pull to the mean, against the normal law
version: 1
model: {name: shimizu_yamada, gamma: 1.0, kappa: 1.0, sigma: 1.0}
initial: {name: point, value: 2.0}
particles: 100_000
t1: 1.0
dt: 2e-3
seed: 0
