# Phases coupled through two harmonics, against their wrapped density
version: 1
model: {name: kuramoto, coefficients: [1.0, 0.5], sigma: 1.0}
initial: {name: point, value: 1.0}
particles: 100_000
t1: 1.0
dt: 2e-3
seed: 0
