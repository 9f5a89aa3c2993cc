# A population in a double well that settles on one side
version: 1
model: {name: desai_zwanzig, coupling: 1.0, sigma: 0.6}
initial: {name: normal, mean: 0.2, std: 1.0}
particles: 100_000
t1: 10.0
dt: 1e-2
seed: 0
