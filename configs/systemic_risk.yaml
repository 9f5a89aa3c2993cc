# Banks that lend to each other and share a common shock
version: 1
model: {name: systemic_risk, kappa: 1.0, sigma: 1.0, rho: 0.5}
initial: {name: point, value: 0.0}
particles: 100_000
t1: 2.0
dt: 5e-3
seed: 0
