# A drift that three Hermite functions hold exactly, against its normal law
version: 1
model: {name: hermite_affine, power: 2, rho: -1.0, sigma: 1.0}
initial: {name: point, value: 0.0}
particles: 100_000
t1: 1.0
dt: 2e-3
seed: 0
